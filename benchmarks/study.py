"""Validation, inputs on their log, runs that fail, and outputs in different units.

python -m benchmarks.study [validate] [log_input] [failures] [outputs] --data FOLDER

The folder holds simulators/*.csv. Results are kept as they arrive, so a run can be resumed.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.stats import qmc

import bppr_jax as bppr
from benchmarks.harness.measure import geometric_mean, header, remembered, row, timed
from benchmarks.harness.workers import describe_environment
from benchmarks.problems import few_runs

QUIET = {"progress_bar": False}
FIRST_RUNS, ROUND = 40, 20
CLIMATE_RUNS, CLIMATE_OUTPUTS = 128, 8
# Each is a tenth of the unit cube of four inputs.
REGIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "slab": lambda X: X[:, 0] > 0.9,
    "corner": lambda X: X[:, 0] + X[:, 1] > 2 - np.sqrt(0.2),
    "box": lambda X: (X[:, 1] < np.sqrt(0.1)) & (X[:, 2] > 1 - np.sqrt(0.1)),
    "disc": lambda X: np.hypot(X[:, 0] - 0.4, X[:, 2] - 0.6) < np.sqrt(0.1 / np.pi),
}


def _rmse(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=0))


@remembered
def _validated(name: str, seed: int, data: Path) -> list[float]:
    split = few_runs.real_simulator(name, seed, data / "simulators")
    fit, fitting = timed(lambda: bppr.fit(split.X, split.y, seed=seed, **QUIET))
    folds, checking = timed(lambda: fit.validate(**QUIET))
    test = fit.validate(split.X_test, split.y_test)
    scores = folds["rmse"] / test["rmse"], folds["coverage"], test["coverage"]
    return [*map(float, scores), fitting, checking]


def validate(data: Path, seeds: int) -> None:
    """A time holds compiling only for the first problem of each size, and never with a cache."""
    header("simulator", "RMSE over the test's", "coverage", "the test's", "time over the fit's")
    table = []
    for name in few_runs.REAL_RUNS:
        found = np.array([_validated(name, seed, data) for seed in range(seeds)])
        ratio, time = geometric_mean(found[:, 0]), found[-1, 4] / found[-1, 3]
        table.append([ratio, *found[:, 1:3].mean(axis=0), time])
        row(name, *table[-1])
    means, geometric = np.mean(table, axis=0), geometric_mean(table)
    row("mean", geometric[0], means[1], means[2], geometric[3])


@remembered
def _logged(seed: int) -> list[float]:
    def f(U: np.ndarray) -> np.ndarray:
        return 2 * np.sin(5 * U[:, 0]) + U[:, 1] + U[:, 2] ** 2 / 2

    def raw(U: np.ndarray) -> np.ndarray:
        return np.column_stack([10 ** (6 * U[:, 0] - 6), U[:, 1:]])

    U, test = (qmc.LatinHypercube(3, rng=[seed, count]).random(count) for count in (50, 500))
    errors = []
    for to, space in ((np.array, None), (raw, None), (raw, {"x1": stats.loguniform(1e-6, 1)})):
        fit = bppr.fit(to(U), f(U), space=space, noise_sd=0, seed=seed, **QUIET)
        errors.append(float(_rmse(fit.predict(to(test)) - f(test)) / f(test).std()))
    return errors


def log_input(data: Path, seeds: int) -> None:
    header("seed", "RMSE over sd, logged by hand", "times that, no space", "with a space")
    # At so small an error, fits of the same rows differ tenfold by their seed.
    found = np.array([_logged(seed) for seed in range(5 * seeds)])
    found[:, 1:] /= found[:, :1]
    for seed, each in enumerate(found):
        row(seed, *each)
    row("mean", *geometric_mean(found))


@remembered
def _failing(region: str, seed: int) -> list[int]:
    """The runs that fail in the design, and in each of two rounds of suggestions."""

    def simulate(X: np.ndarray) -> np.ndarray:
        y = np.sin(3 * X[:, 0]) + 2 * (X[:, 1] - 0.5) ** 2 + X[:, 0] * X[:, 2] + np.exp(X[:, 3])
        return np.where(REGIONS[region](X), np.nan, y)

    space = dict.fromkeys("abcd", (0.0, 1.0))
    X = bppr.design(space, FIRST_RUNS, seed=seed).to_numpy()
    fit = bppr.fit(X, simulate(X), space=space, noise_sd=0, missing="drop", seed=seed, **QUIET)
    first = fit.suggest(ROUND)
    second = fit.update(first, simulate(first), **QUIET).suggest(ROUND)
    return [int(REGIONS[region](runs).sum()) for runs in (X, first, second)]


def failures(data: Path, seeds: int) -> None:
    header("region", "share that fails: design", "first suggestions", "second")
    found = np.array([[_failing(region, seed) for seed in range(seeds)] for region in REGIONS])
    shares = found.mean(axis=1) / [FIRST_RUNS, ROUND, ROUND]
    for name, each in zip([*REGIONS, "mean"], [*shares, shares.mean(axis=0)], strict=True):
        row(name, *each)


@remembered
def _climate(seed: int, data: Path) -> list[float]:
    table = np.loadtxt(data / "simulators" / "genie_climate_8.csv", delimiter=",", skiprows=1)
    train, test = np.split(np.random.default_rng(seed).permutation(table), [CLIMATE_RUNS])
    (X, Y), (X_test, Y_test) = (np.hsplit(each, [-CLIMATE_OUTPUTS]) for each in (train, test))
    together = bppr.fit(X, Y, seed=seed, **QUIET).predict(X_test)
    own = bppr.fit_batch([(X, y) for y in Y.T], seed=seed, **QUIET)
    alone = np.column_stack([fit.predict(X_test) for fit in own])
    return (_rmse(together - Y_test) / _rmse(alone - Y_test)).tolist()


def outputs(data: Path, seeds: int) -> None:
    header("seed", *(f"output {n}: RMSE over its own fit's" for n in range(CLIMATE_OUTPUTS)))
    for seed in range(seeds):
        row(seed, *_climate(seed, data))


def main() -> None:
    parts = {part.__name__: part for part in (validate, log_input, failures, outputs)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder that holds simulators")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    chosen = args.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    if args.data is None and {"validate", "outputs"} & set(chosen):
        parser.error("validate and outputs need --data FOLDER")
    warnings.simplefilter("ignore", UserWarning)
    print(describe_environment())
    for name in chosen:
        print(f"\n## {name}\n")
        parts[name](args.data, args.seeds)


if __name__ == "__main__":
    main()
