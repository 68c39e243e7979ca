"""More runs: accuracy as the rows grow and the method changes, and what the rows cost.

python -m benchmarks.scaling switches updates ladder cost large stochastic --data FOLDER

Results are kept in benchmarks/results, and the same command carries on from there.
"""

import time
from pathlib import Path

import numpy as np

from benchmarks.harness.measure import (
    coverage,
    geometric_mean,
    header,
    in_new_process,
    peak_bytes,
    remembered,
    row,
    run_parts,
    timed,
    timed_fit,
)
from benchmarks.harness.scoring import Draws
from benchmarks.problems import Split, few_runs, friedman_function
from benchmarks.problems.simulators import SIMULATORS

SIZES = (500, 1024, 4096, 16_000)
LADDER = ("ripples", "ishigami", "piston", "borehole")
# With one more row than these, the start changes, then the kernel is fixed, and then the solver and
# the prediction become approximate.
SWITCHES = (128, 384, 1024, 4096)
SWITCH_PROBLEMS = (("piston", 0.0), ("ishigami", 0.1))
NUM_SEEDS = 3


def _first_rows(name: str, noise: float, rows: int, seed: int) -> Split:
    """Each size has the first rows of one design, and the same test."""
    whole = SIMULATORS[name].split(SIZES[-1], noise, seed)
    return Split(whole.X[:rows], whole.y[:rows], whole.X_test, whole.y_test, whole.f_test)


@remembered
def _rung(name: str, noise: float, rows: int, seed: int) -> tuple[float, float, float]:
    """Return the scaled RMSE, the scaled CRPS and the coverage."""
    split, scale = _first_rows(name, noise, rows, seed), SIMULATORS[name].scale
    fit, _ = timed_fit(split, seed=seed)
    draws = Draws(fit.predict(split.X_test), np.concatenate(fit.predict_draws(split.X_test)))
    crps = draws.crps(split.target).mean()
    return split.rmse(draws.mean) / scale, crps / scale, coverage(draws.interval(), split.target)


def ladder() -> None:
    """Scaled RMSE (coverage), and the most by which it exceeds its best at a smaller size."""
    header("simulator", "noise", *(f"{rows:,}" for rows in SIZES), "worst ratio")
    for noise in (0.0, 0.1):
        for name in LADDER:
            errors, _, covered = np.transpose([_rung(name, noise, rows, 0) for rows in SIZES])
            worst = np.max(errors[1:] / np.minimum.accumulate(errors)[:-1])
            cells = (f"{e:.2g} ({c:.2f})" for e, c in zip(errors, covered, strict=True))
            row(name, noise, *cells, worst)


def switches() -> None:
    """The CRPS with one row more than a switch of method, over that at the switch."""
    header("rows", *(f"{name}, noise {noise}" for name, noise in SWITCH_PROBLEMS))
    for rows in SWITCHES:
        ratios = [
            [
                _rung(name, noise, rows + 1, seed)[1] / _rung(name, noise, rows, seed)[1]
                for name, noise in SWITCH_PROBLEMS
            ]
            for seed in range(NUM_SEEDS)
        ]
        row(f"{rows:,}", *geometric_mean(ratios))


@remembered
def _update_over_fit(rows: int, seed: int) -> float:
    split, old = _first_rows("piston", 0.0, rows, seed), round(rows / 1.05)
    fit, _ = timed_fit(Split(split.X[:old], split.y[:old], split.X_test, split.y_test), seed=seed)
    start = time.process_time()
    timed_fit(split, seed=seed)
    middle = time.process_time()
    timed(lambda: fit.update(split.X[old:], split.y[old:], progress_bar=False))
    return (time.process_time() - middle) / (middle - start)


def updates() -> None:
    """An update with 5% more runs of the piston: its processor time over that of a new fit."""
    header("rows afterwards", "median over the seeds")
    for rows in (63, 126, 378, 1020):
        row(rows, np.median([_update_over_fit(rows, seed) for seed in range(NUM_SEEDS)]))


def _friedman(rows: int) -> Split:
    rng = np.random.default_rng(0)
    X, X_test = rng.random((rows, 10)), rng.random((1000, 10))
    f = friedman_function(X_test)
    return Split(X, friedman_function(X) + rng.standard_normal(rows), X_test, f, f)


def _fit_and_predict(rows: int, background: bool | str) -> tuple[float, float, float]:
    split = _friedman(rows)
    fit, seconds = timed_fit(split, background=background)
    mean, more = timed(lambda: fit.predict(split.X_test))
    return seconds + more, split.rmse(mean), peak_bytes() / 1e9


@remembered
def _alone(rows: int, background: bool | str) -> tuple[float, float, float]:
    return in_new_process(_fit_and_predict, rows, background)


def cost() -> None:
    """Friedman's function with noise, in ten inputs: a new process's fit and prediction."""
    header("rows", "seconds", "RMSE", "GB")
    for rows in (3000, 30_000):
        row(f"{rows:,}", *_alone(rows, True))


def large() -> None:
    """The same at 100,000 rows."""
    header("background", "seconds", "RMSE", "GB")
    for background in (True, "auto"):
        row(background, *_alone(100_000, background))


@remembered
def _fold(data: Path, number: int) -> tuple[float, float]:
    split = few_runs.fold("stochastic_sir", number, data / "simulators")
    fit, _ = timed_fit(split, likelihood="heteroscedastic", seed=number)
    draws = np.concatenate(fit.predict_draws(split.X_test, noise=True))
    found, sd = Draws(draws.mean(axis=0), draws), np.std(np.r_[split.y, split.y_test], ddof=1)
    return found.crps(split.y_test).mean() / sd, coverage(found.interval(), split.y_test)


def stochastic(data: Path) -> None:
    """Heteroscedastic noise on stochastic_sir, over the duqling study's folds."""
    header("CRPS", "coverage")
    row(*np.mean([_fold(data, number) for number in range(few_runs.NUM_FOLDS)], axis=0))


if __name__ == "__main__":
    run_parts(__doc__, switches, updates, ladder, cost, large, stochastic)
