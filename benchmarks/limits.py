"""Simulators that rest on a limit, fitted with and without `limits`; and two classes.

python -m benchmarks.limits saturating long classes
"""

import numpy as np
from scipy.special import ndtr

from benchmarks.harness.measure import (
    coverage,
    geometric_mean,
    header,
    remembered,
    row,
    run_parts,
    timed_fit,
)
from benchmarks.problems import Split
from benchmarks.problems.simulators import SIMULATORS

# The quantiles of each simulator at which it is clipped.
CLIPPED = {"borehole": (2 / 3, None), "piston": (None, 0.6), "circuit": (0.2, 0.75)}
SEEDS = range(3)


@remembered
def _clipped(name: str, rows: int, seed: int, limited: bool, exact: bool) -> list[float]:
    split = SIMULATORS[name].split(rows, 0.0, seed)
    limits = tuple(q and float(np.quantile(split.target, q)) for q in CLIPPED[name])
    y, truth = np.clip(split.y, *limits), np.clip(split.target, *limits)
    options = {"limits": limits if limited else None, "noise_sd": 0 if exact else None}
    fit, seconds = timed_fit(Split(split.X, y, split.X_test, truth), seed=seed, **options)
    draws = fit.predict_draws(split.X_test, noise=True)
    lower, upper = limits[0] or -np.inf, limits[1] or np.inf
    off = np.mean((lower < draws) & (draws < upper)) - np.mean((lower < truth) & (truth < upper))
    rmse = np.sqrt(np.mean((fit.predict(split.X_test) - truth) ** 2)) / truth.std()
    held = coverage(fit.predict_interval(split.X_test, noise=True), truth)
    return [rmse, off, np.mean((draws < lower) | (draws > upper)), held, seconds]


def _table(cases: list[tuple[str, int, bool]], seeds: range) -> None:
    names = "RMSE", "over that without", "error in P(off)", "draws beyond", "coverage", "time ratio"
    header("simulator", "runs", "noise_sd=0", *names)
    for name, rows, exact in cases:
        plain, own = (
            np.array([_clipped(name, rows, seed, limited, exact) for seed in seeds]).T
            for limited in (False, True)
        )
        errors = geometric_mean(own[0]), geometric_mean(own[0] / plain[0])
        means = np.mean([np.abs(own[1]), *own[2:4]], axis=1)
        row(name, rows, exact, *errors, *means, own[4, -1] / plain[4, -1])


def saturating() -> None:
    """With 10 and 20 runs an input."""
    sizes = [(name, count * len(SIMULATORS[name].box)) for count in (10, 20) for name in CLIPPED]
    _table([(*each, exact) for each in sizes for exact in (False, True)], SEEDS)


def long() -> None:
    """Where the kernel is held, and where the background is in cells."""
    _table([("piston", 600, False), ("piston", 1500, False)], range(1))


@remembered
def _classified(name: str, rows: int, seed: int, background: bool | str) -> list[float]:
    split, rng = SIMULATORS[name].split(rows, 0.0, seed), np.random.default_rng(seed)
    p, truth = (
        ndtr(3 * (f - np.median(split.target)) / split.target.std())
        for f in (split.y, split.target)
    )
    classes = Split(split.X, rng.random(rows) < p, split.X_test, truth)
    fit, seconds = timed_fit(classes, likelihood="bernoulli", background=background, seed=seed)
    found = fit.predict(split.X_test)
    return [-np.mean(truth * np.log(found) + (1 - truth) * np.log1p(-found)), seconds]


def classes() -> None:
    """Expected log loss, where a simulator's value is the probit of a class."""
    header("simulator", "rows", "ridges alone", "with a background", "time ratio")
    for name, rows in [("ishigami", 200), ("robot", 200), ("piston", 200), ("ripples", 600)]:
        plain, own = (
            np.array([_classified(name, rows, seed, each) for seed in SEEDS[:2]])
            for each in (False, "auto")
        )
        row(name, rows, plain[:, 0].mean(), own[:, 0].mean(), own[-1, 1] / plain[-1, 1])


if __name__ == "__main__":
    run_parts(__doc__, saturating, long, classes)
