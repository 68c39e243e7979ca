"""Updates, suggested runs, the active subspace and single draws. Untimed parts can be resumed.

python -m benchmarks.loop [update] [repeated] [explore] [minimize] [subspace] [one_draw]
"""

import timeit
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

import bppr_jax as bppr
from benchmarks.harness.measure import (
    coverage,
    geometric_mean,
    header,
    remembered,
    row,
    run_parts,
    timed,
    timed_fit,
)
from benchmarks.peers import fit_pybayesppr, quiet
from benchmarks.problems import Split, core_problem, simulate
from benchmarks.problems.limit_states import hartmann
from benchmarks.problems.simulators import SIMULATORS

# name: the noise's variance over f's
UPDATED = {"borehole": 0.01, "piston": 0.0, "ishigami": 0.01}
EXPLORED, BUDGET = ("borehole", "piston", "circuit", "ishigami", "grlee2"), 120


def _branin(X: np.ndarray) -> np.ndarray:
    """Less its least value."""
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    valley = b - 5.1 * (a / 2 / np.pi) ** 2 + 5 * a / np.pi - 6
    return valley**2 + (10 - 10 / 8 / np.pi) * (1 + np.cos(a))


# name: (function, inputs, first runs, rounds, runs in each)
MINIMISED = {"Branin": (_branin, 2, 20, 5, 2), "Hartmann 6": (hartmann, 6, 32, 8, 4)}


def _first(split: Split, rows: int) -> Split:
    return replace(split, X=split.X[:rows], y=split.y[:rows])


def _grown(fit: bppr.Fit, X: np.ndarray, y: np.ndarray) -> tuple[bppr.Fit, float]:
    return timed(lambda: fit.update(X, y, progress_bar=False))


def _scores(fit: bppr.Fit, split: Split) -> tuple[float, float]:
    covered = coverage(fit.predict_interval(split.X_test, noise=False), split.target)
    return split.rmse(fit.predict(split.X_test)), covered


def update() -> None:
    """5% more rows, beside a new fit of them all. Run it with nothing else running."""

    def compare(name: str, rows: int, seed: int) -> list[float]:
        split = SIMULATORS[name].split(rows * 21 // 20, UPDATED[name], seed)
        old = timed_fit(_first(split, rows), seed=seed)[0]
        (grown, brief), (new, whole) = (
            _grown(old, split.X[rows:], split.y[rows:]),
            timed_fit(split, seed=seed),
        )
        (error, covered), (usual, usually) = _scores(grown, split), _scores(new, split)
        return [whole / brief, error / usual, covered, usually]

    header("problem", "times as quick", "RMSE over a new fit's", "coverage", "a new fit's")
    for rows in (300, 480):
        compare("borehole", rows, 9)  # compiles
        for seed, name in enumerate(UPDATED):
            row(f"{name}, {rows} rows", *compare(name, rows, seed))


@remembered
def _twenty_updates(name: str) -> list[float]:
    sizes = np.rint(120 * 1.05 ** np.arange(21)).astype(int)
    split = SIMULATORS[name].split(sizes[-1], UPDATED[name], 0)
    fit = timed_fit(_first(split, sizes[0]))[0]
    for rows in map(slice, sizes, sizes[1:]):
        fit = _grown(fit, split.X[rows], split.y[rows])[0]
    (error, covered), (usual, usually) = _scores(fit, split), _scores(timed_fit(split)[0], split)
    return [error / usual, covered, usually]


def repeated() -> None:
    """Twenty updates of 5% each, from 120 rows to 318."""
    header("problem", "RMSE over a new fit's", "coverage", "a new fit's")
    for name in UPDATED:
        row(name, *_twenty_updates(name))


def _loop(
    function: Callable[..., Any],
    inputs: int,
    first: int,
    rounds: int,
    count: int,
    seed: int,
    goal: str,
    **options: Any,
) -> tuple[bppr.Fit, np.ndarray]:
    """The last fit and all the results, of a Latin hypercube and then suggested runs."""
    X = qmc.LatinHypercube(inputs, rng=seed).random(first)
    results = [function(X)]
    with quiet():
        fit = bppr.fit(X, results[0], seed=seed, progress_bar=False, **options)
    for _ in range(rounds):
        X = fit.suggest(count, goal=goal, bounds=(0, 1))
        results.append(function(X))
        fit = _grown(fit, X, results[-1])[0]
    return fit, np.concatenate(results)


@remembered
def _explored(name: str, seed: int) -> float:
    simulator = SIMULATORS[name]
    split = simulator.split(BUDGET, 0.0, seed)
    fit = _loop(simulator, len(simulator.box), BUDGET // 2, 2, BUDGET // 4, seed, "explore")[0]
    return _scores(fit, split)[0] / _scores(timed_fit(split, seed=seed)[0], split)[0]


def explore() -> None:
    """60 runs of a Latin hypercube and two rounds of 30, beside a Latin hypercube of 120."""
    header("simulator", "RMSE over the hypercube's", "least of five seeds", "greatest")
    ratios = [[_explored(name, seed) for name in EXPLORED] for seed in range(5)]
    for name, values in zip(EXPLORED, np.transpose(ratios), strict=True):
        row(name, geometric_mean(values), values.min(), values.max())
    row("geometric mean", geometric_mean(np.ravel(ratios)), "", "")


@remembered
def _regrets(name: str, seed: int) -> list[float]:
    from bayes_opt import BayesianOptimization, acquisition
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern

    function, inputs, first, rounds, count = MINIMISED[name]
    ours = _loop(*MINIMISED[name], seed, "minimize")[1]
    peer = BayesianOptimization(
        lambda **x: -function(np.array([[x[key] for key in sorted(x)]]))[0],
        {f"x{i}": (0, 1) for i in range(inputs)},
        acquisition.ExpectedImprovement(xi=0.0),
        random_state=seed,
        verbose=0,
        allow_duplicate_points=True,
    )
    # Its default kernel, of one length scale and a fixed variance, hardly beats random search.
    kernel = ConstantKernel() * Matern(np.ones(inputs), (0.01, 100), nu=2.5)
    peer.set_gp_params(kernel=kernel, n_restarts_optimizer=2)
    for point in qmc.LatinHypercube(inputs, rng=seed).random(first):
        peer.probe(point)
    with quiet():
        peer.maximize(init_points=0, n_iter=rounds * count)
    random = function(np.random.default_rng(seed).random((rounds * count, inputs)))
    return [ours.min(), -peer.max["target"], min(ours[:first].min(), random.min())]


@remembered
def _noiseless_regret(name: str, seed: int) -> float:
    return _loop(*MINIMISED[name], seed, "minimize", noise_sd=0)[1].min()


def minimize() -> None:
    """How far the best run is above the minimum: medians of three seeds, from the same first runs.

    The peer is the package bayesian-optimization, which sees each result before it asks again, and
    assumes that there is no noise.
    """
    header("function", "runs", "`noise_sd=0`", "noise learnt", "Gaussian process", "random search")
    for name, (_, _, first, rounds, count) in MINIMISED.items():
        regrets = [[_noiseless_regret(name, seed), *_regrets(name, seed)] for seed in range(3)]
        row(name, f"{first} + {rounds} × {count}", *np.median(regrets, axis=0))


def subspace() -> None:
    """Two ridges in ten inputs, on 300 noisy rows."""
    header("seed", "least cosine between the planes")
    for seed in range(3):
        plane = np.random.default_rng([seed, 1]).standard_normal((10, 2))
        plane /= np.linalg.norm(plane, axis=0)

        def ridges(X: np.ndarray, plane: np.ndarray = plane) -> np.ndarray:
            return np.sin(2 * X @ plane[:, 0]) + (X @ plane[:, 1]) ** 2

        fit = timed_fit(simulate(ridges, [(-1, 1)] * 10, 300, 0.1, seed), seed=seed)[0]
        found = fit.active_subspace(bounds=(-1, 1))["eigenvectors"].values[:, :2]
        row(seed, f"{np.linalg.svd(found.T @ np.linalg.qr(plane).Q).S.min():.4f}")


def one_draw() -> None:
    """One draw at one point on friedman300, best of five. Run it with nothing else running."""
    split = core_problem("friedman300", 0)
    x, peer = split.X_test[:1], fit_pybayesppr(split.X, split.y, 0).models[0]
    calls = {"pyBayesPPR": lambda: peer.predict(x, mcmc_use=np.array([7]))}
    for preset in ("paper", "default"):
        fit = timed_fit(split, preset=preset)[0]
        calls[f'`"{preset}"`'] = lambda fit=fit: fit.predict_draws(x, draws=[7])
    taken = np.min([[timeit.timeit(c, number=1000) for c in calls.values()] for _ in range(5)], 0)
    header("model", "µs", "over pyBayesPPR's")
    for name, seconds in zip(calls, taken, strict=True):
        row(name, 1e3 * seconds, seconds / taken[0])


if __name__ == "__main__":
    run_parts(__doc__, update, repeated, explore, minimize, subspace, one_draw)
