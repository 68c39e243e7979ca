"""More runs: accuracy across the sizes at which the method changes, and what the rows cost.

python -m benchmarks.scaling ladder cost large stochastic --data FOLDER

Results are kept in benchmarks/results, and the same command carries on from there.
"""

from pathlib import Path

import numpy as np

from benchmarks.harness.measure import (
    coverage,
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

SIZES = (500, 1024, 1025, 4096, 4097, 16_000)
LADDER = ("ripples", "ishigami", "piston", "borehole")


@remembered
def _rung(name: str, noise: float, rows: int) -> tuple[float, float]:
    """Each size has the first rows of one design, and the same test."""
    whole = SIMULATORS[name].split(SIZES[-1], noise, 0)
    fit, _ = timed_fit(Split(whole.X[:rows], whole.y[:rows], whole.X_test, whole.y_test))
    draws = np.concatenate(fit.predict_draws(whole.X_test))
    mean = draws.mean(axis=0)
    held = coverage(Draws(mean, draws).interval(), whole.target)
    return whole.rmse(mean) / SIMULATORS[name].scale, held


def ladder() -> None:
    """Scaled RMSE (coverage), and the most by which it exceeds its best at a smaller size."""
    header("simulator", "noise", *(f"{rows:,}" for rows in SIZES), "worst ratio")
    for noise in (0.0, 0.1):
        for name in LADDER:
            errors, held = np.transpose([_rung(name, noise, rows) for rows in SIZES])
            worst = np.max(errors[1:] / np.minimum.accumulate(errors)[:-1])
            cells = (f"{e:.2g} ({c:.2f})" for e, c in zip(errors, held, strict=True))
            row(name, noise, *cells, worst)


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
    run_parts(__doc__, ladder, cost, large, stochastic)
