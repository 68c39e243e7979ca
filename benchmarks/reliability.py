"""Failure probabilities, Shapley effects and constrained optima. Untimed parts can be resumed.

python -m benchmarks.reliability [probabilities] [shapley] [constrained] [speed]
    [kriging] [adaptive_kriging] [botorch]

The last three parts need the peers: pip install openturns torch botorch. Our results are kept in
results/our_*.jsonl, so delete those files to measure this package alone again.
"""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bppr_jax as bppr
from benchmarks.harness.measure import header, remembered, row, run_parts, seconds, timed
from benchmarks.peers import quiet, sequential
from benchmarks.problems import core_problem, ishigami_function
from benchmarks.problems.limit_states import CONSTRAINED_PROBLEMS, RELIABILITY_PROBLEMS

SEEDS = range(5)
DETERMINISTIC: dict[str, Any] = {"noise_sd": 0, "progress_bar": False}
# A reliability study has so many first runs for each input, and then rounds of suggested runs.
RUNS_PER_INPUT, CONTOUR_ROUNDS, CONTOUR_RUNS = 10, 3, 20
# An optimisation has 50 runs in all.
FIRST_RUNS, OPTIMISING_ROUNDS, OPTIMISING_RUNS = 14, 9, 4


@remembered
def _true_probability(name: str) -> list[float]:
    """Return a problem's probability of failure and its standard error, from 8 million runs."""
    problem = RELIABILITY_PROBLEMS[name]
    estimates = [problem.probability_under(problem.response, 2**19, seed) for seed in range(16)]
    return [np.mean(estimates), stats.sem(estimates)]


def _first_runs(name: str, seed: int, num_added: int = 0) -> pd.DataFrame:
    space = RELIABILITY_PROBLEMS[name].space
    return bppr.design(space, RUNS_PER_INPUT * len(space) + num_added, seed=seed)


@remembered
def _our_probability(name: str, seed: int) -> list[list[float]]:
    """Return a study's draws of the probability, and their sampling errors."""
    problem, X = RELIABILITY_PROBLEMS[name], _first_runs(name, seed)
    with quiet():
        y = problem.response(X.to_numpy())
        fit = bppr.fit(X, y, space=problem.space, seed=seed, **DETERMINISTIC)
        for _ in range(CONTOUR_ROUNDS):
            X = fit.suggest(CONTOUR_RUNS, goal="contour", level=problem.limit)
            fit = fit.update(X, problem.response(X.to_numpy()), progress_bar=False)
        failure = fit.probability(above=problem.limit)
    return [failure[name].values.ravel().tolist() for name in ("probability", "sampling_error")]


def _holds_one(draws: np.ndarray) -> bool:
    """Return whether the central 95% interval of some draws holds 1."""
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return bool(lower <= 1 <= upper)


def probabilities() -> None:
    """Errors are relative. The second interval adds a normal sampling error to each draw."""
    header(
        "problem",
        "probability",
        "its own error",
        "median error",
        "largest",
        "sampling error",
        "interval's width",
        "holds the truth",
        "with the sampling error",
    )
    normal_scores = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    for name in RELIABILITY_PROBLEMS:
        truth, truth_error = _true_probability(name)
        studies = [np.array(_our_probability(name, seed)) / truth for seed in SEEDS]
        errors = [abs(np.median(draws) - 1) for draws, _ in studies]
        widths = [np.ptp(np.quantile(draws, [0.025, 0.975])) for draws, _ in studies]
        sampling_error = np.median([np.median(error) for _, error in studies])
        shares = truth_error / truth, np.median(errors), max(errors), sampling_error
        row(
            name,
            truth,
            *map("{:.2%}".format, (*shares, np.median(widths))),
            sum(_holds_one(draws) for draws, _ in studies),
            sum(_holds_one(draws + normal_scores * error) for draws, error in studies),
        )


@remembered
def _kriging_error(name: str, seed: int, is_adaptive: bool) -> float:
    problem, num_added = RELIABILITY_PROBLEMS[name], CONTOUR_ROUNDS * CONTOUR_RUNS
    X = _first_runs(name, seed, 0 if is_adaptive else num_added).to_numpy()
    return sequential.kriging_error(problem, X, num_added if is_adaptive else 0, seed)


def _tabulate_kriging(is_adaptive: bool) -> None:
    header("problem", "median error", "largest")
    for name in RELIABILITY_PROBLEMS:
        errors = [_kriging_error(name, seed, is_adaptive) for seed in SEEDS]
        row(name, *map("{:.2%}".format, (np.median(errors), max(errors))))


def kriging() -> None:
    """OpenTURNS has as many runs, all from one Latin hypercube."""
    _tabulate_kriging(is_adaptive=False)


def adaptive_kriging() -> None:
    """OpenTURNS has the same first runs, and adds as many more, one at a time."""
    _tabulate_kriging(is_adaptive=True)


def linear_shapley_effects(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the exact Shapley effects of a linear function of normal inputs."""

    def explained(known: tuple[int, ...]) -> float:
        cross = covariance[list(known)] @ slopes
        return float(cross @ np.linalg.solve(covariance[np.ix_(known, known)], cross))

    effects = np.zeros(len(slopes))
    for order in itertools.permutations(range(len(slopes))):
        variances = [0.0] + [explained(order[: k + 1]) for k in range(len(order))]
        effects[list(order)] += np.diff(variances)
    return effects / math.factorial(len(slopes)) / (slopes @ covariance @ slopes)


def ishigami_shapley_effects() -> np.ndarray:
    """Return the exact Shapley effects of Ishigami's function."""
    first, second, interaction = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    parts = np.array([first + interaction / 2, second, interaction / 2])
    return parts / parts.sum()


@remembered
def _our_shapley_error(name: str, num_runs: int, seed: int) -> float:
    """Return the largest error of the posterior mean of an input's effect."""
    if name == "Ishigami":
        space = bppr.Space(dict.fromkeys("abc", (-np.pi, np.pi)))
        function, exact = ishigami_function, ishigami_shapley_effects()
    else:
        correlation = {("a", "b"): 0.7, ("b", "c"): -0.3, ("c", "d"): 0.5}
        space = bppr.Space(dict.fromkeys("abcd", stats.norm()), correlation)
        slopes, above_diagonal = np.array([1.0, 2.0, 3.0, 0.0]), np.diag([*correlation.values()], 1)
        function = slopes.__rmatmul__
        exact = linear_shapley_effects(slopes, np.eye(4) + above_diagonal + above_diagonal.T)
    X = bppr.design(space, num_runs, seed=seed)
    with quiet():
        fit = bppr.fit(X, function(X.to_numpy()), space=space, seed=seed, **DETERMINISTIC)
        return float(np.abs(fit.shapley()["effect"].mean(("chain", "draw")) - exact).max())


def shapley() -> None:
    """The error of a study is that of its worst input."""
    header("function", "runs", "median error", "largest")
    for name, num_runs in (("correlated linear Gaussian", 40), ("Ishigami", 120)):
        errors = [_our_shapley_error(name, num_runs, seed) for seed in SEEDS]
        row(name, num_runs, np.median(errors), max(errors))


def _first_of_optimisation(name: str, seed: int) -> np.ndarray:
    sampler = stats.qmc.LatinHypercube(CONSTRAINED_PROBLEMS[name].num_inputs, rng=seed)
    return sampler.random(FIRST_RUNS)


@remembered
def _our_regret(name: str, seed: int) -> float:
    problem, X = CONSTRAINED_PROBLEMS[name], _first_of_optimisation(name, seed)
    Y = problem.outputs(X)
    subject_to = dict.fromkeys(range(1, Y.shape[1]), (None, 0.0))
    with quiet():
        fit = bppr.fit(X, Y, basis=np.eye(Y.shape[1]), seed=seed, **DETERMINISTIC)
        for rounds_left in reversed(range(OPTIMISING_ROUNDS)):
            added = fit.suggest(
                OPTIMISING_RUNS, goal="minimize", output=0, subject_to=subject_to, bounds=(0, 1)
            )
            X = np.vstack([X, added])
            if rounds_left:
                fit = fit.update(added, problem.outputs(added), progress_bar=False)
    return problem.best_feasible(X)


@remembered
def _botorch_regret(name: str, seed: int) -> float:
    problem, X = CONSTRAINED_PROBLEMS[name], _first_of_optimisation(name, seed)
    with quiet():
        X = sequential.botorch_runs(problem, X, OPTIMISING_ROUNDS, OPTIMISING_RUNS, seed)
    return problem.best_feasible(X)


def _tabulate_regrets(regret: Any) -> None:
    header("problem", "median regret", "least", "greatest")
    for name in CONSTRAINED_PROBLEMS:
        row(name, *np.quantile([regret(name, seed) for seed in SEEDS], [0.5, 0, 1]))


def constrained() -> None:
    """The regret is how far the best feasible run is above the constrained minimum."""
    _tabulate_regrets(_our_regret)


def botorch() -> None:
    """BoTorch has the same first runs, and the same rounds."""
    _tabulate_regrets(_botorch_regret)


def speed() -> None:
    """Seconds on a new fit, once all is compiled. Run it with nothing else running."""
    split = core_problem("friedman300", 0)
    cases = {"friedman300": (split.X, split.y, 27.0, {"progress_bar": False})}
    for name, problem in RELIABILITY_PROBLEMS.items():
        X = _first_runs(name, 0, CONTOUR_ROUNDS * CONTOUR_RUNS)
        options = DETERMINISTIC | {"space": problem.space}
        cases[name] = X, problem.response(X.to_numpy()), problem.limit, options

    def times(X: Any, y: np.ndarray, limit: float, options: dict[str, Any]) -> list[float]:
        # Each analysis gets a fit of its own, or else the second would reuse the first's work.
        first, first_time = timed(lambda: bppr.fit(X, y, **options))
        second, second_time = timed(lambda: bppr.fit(X, y, **options))
        analyses = seconds(first.propagate), seconds(lambda: second.probability(above=limit))
        return [min(first_time, second_time), *analyses]

    header("problem", "runs", "`fit`", "`propagate`", "`probability`")
    for name, case in cases.items():
        times(*case)  # This compiles.
        row(name, len(case[0]), *times(*case))


if __name__ == "__main__":
    run_parts(
        __doc__, probabilities, shapley, constrained, speed, kriging, adaptive_kriging, botorch
    )
