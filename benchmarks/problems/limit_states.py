"""Standard problems of structural reliability and of constrained optimisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import bppr_jax as bppr
from benchmarks.problems import Function

_HARTMANN_RATES = [
    [10, 3, 17, 3.5, 1.7, 8],
    [0.05, 10, 17, 0.1, 8, 14],
    [3, 3.5, 1.7, 10, 17, 8],
    [17, 8, 0.05, 10, 0.1, 14],
]
_HARTMANN_PLACES = [
    [1312, 1696, 5569, 124, 8283, 5886],
    [2329, 4135, 8307, 3736, 1004, 9991],
    [2348, 1451, 3522, 2883, 3047, 6650],
    [4047, 8828, 8732, 5743, 1091, 381],
]


class ReliabilityProblem(NamedTuple):
    """A system that fails when its `response` is above `limit`."""

    response: Function
    limit: float
    space: bppr.Space

    def inputs_at(self, normals: np.ndarray) -> np.ndarray:
        """Turn independent standard normals into inputs, without the code that is being tested."""
        names, correlation = list(self.space), np.eye(len(self.space))
        for pair, value in self.space.correlation.items():
            first, second = map(names.index, pair)
            correlation[first, second] = correlation[second, first] = value
        scores = np.clip(normals @ np.linalg.cholesky(correlation).T, -7.5, 7.5)
        columns = zip(self.space.values(), stats.norm.cdf(scores.T), strict=True)
        return np.column_stack([marginal.ppf(u) for marginal, u in columns])

    def wide_sample(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Sobol points of twice the standard normal's sd, and their importance weights."""
        size = len(self.space)
        normals = 2 * stats.qmc.MultivariateNormalQMC(np.zeros(size), rng=seed).random(count)
        return normals, 2.0**size * np.exp(-0.375 * np.sum(normals**2, axis=1))

    def probability_under(self, response: Function, count: int, seed: int) -> float:
        """Estimate the probability of failure if `response` were the system's."""
        normals, weights = self.wide_sample(count, seed)
        return float(np.mean(weights * (response(self.inputs_at(normals)) > self.limit)))


def _short_column(X: np.ndarray) -> np.ndarray:
    """Return the share of its capacity that a column of 8.4 by 25 uses."""
    force, moment, yield_stress = X.T
    capacity = 8.4 * 25 * yield_stress
    return 4 * moment / (25 * capacity) + (force / capacity) ** 2


def _four_branch(X: np.ndarray) -> np.ndarray:
    """Return the negated margin of the series system with four failure regions, with k = 7."""
    along, across = (X[:, 0] + X[:, 1]) / np.sqrt(2), X[:, 0] - X[:, 1]
    return -np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / np.sqrt(2) - np.abs(across))


def _oscillator(X: np.ndarray) -> np.ndarray:
    """Return by how much an undamped oscillator's peak passes three times its yield distance."""
    mass, first_spring, second_spring, yield_distance, duration, force = X.T
    stiffness = first_spring + second_spring
    peak = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return np.abs(peak) - 3 * yield_distance


def _cantilever(X: np.ndarray) -> np.ndarray:
    """Return the deflection of the tip of a beam of length 6 under a uniform load."""
    load, depth = X.T
    return 1.5 * 6**4 / 26_000 * load / depth**3


def _normals(**means_and_sds: tuple[float, float]) -> dict[str, Any]:
    return {name: stats.norm(*parameters) for name, parameters in means_and_sds.items()}


RELIABILITY_PROBLEMS = {
    "short column": ReliabilityProblem(
        _short_column,
        1.0,
        bppr.Space(
            _normals(force=(500, 100), moment=(2000, 400))
            | {"yield_stress": stats.lognorm(np.sqrt(np.log(1.01)), scale=5 / np.sqrt(1.01))},
            correlation={("force", "moment"): 0.5},
        ),
    ),
    "four-branch system": ReliabilityProblem(
        _four_branch, 0.0, bppr.Space(_normals(x1=(0, 1), x2=(0, 1)))
    ),
    "oscillator": ReliabilityProblem(
        _oscillator,
        0.0,
        bppr.Space(
            _normals(mass=(1, 0.05), first_spring=(1, 0.1), second_spring=(0.1, 0.01))
            | _normals(yield_distance=(0.5, 0.05), duration=(1, 0.2), force=(0.6, 0.1))
        ),
    ),
    "cantilever": ReliabilityProblem(
        _cantilever, 0.021, bppr.Space(_normals(load=(1e-3, 2e-4), depth=(0.3, 0.03)))
    ),
}


class ConstrainedProblem(NamedTuple):
    """Minimise the first output over the unit cube, while the others are at most zero."""

    outputs: Callable[[np.ndarray], np.ndarray]
    num_inputs: int

    def best_feasible(self, X: np.ndarray) -> float:
        """Return the least objective among the feasible runs."""
        Y = self.outputs(X)
        return float(Y[np.all(Y[:, 1:] <= 0, axis=1), 0].min(initial=np.inf))


def hartmann(X: np.ndarray) -> np.ndarray:
    """Return Hartmann's function of six inputs, less its least value."""
    squares = np.sum(_HARTMANN_RATES * (X[:, None] - np.divide(_HARTMANN_PLACES, 1e4)) ** 2, axis=2)
    return 3.32237 - np.exp(-squares) @ [1, 1.2, 3, 3.2]


def _gramacy(X: np.ndarray) -> np.ndarray:
    """Return a linear objective, less its least feasible value, and two constraints."""
    a, b = X.T
    wavy = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return np.column_stack([a + b - 0.599788, wavy, a**2 + b**2 - 1.5])


def _hartmann_in_a_ball(X: np.ndarray) -> np.ndarray:
    return np.column_stack([hartmann(X), np.linalg.norm(X, axis=1) - 1])


CONSTRAINED_PROBLEMS = {
    "Gramacy": ConstrainedProblem(_gramacy, 2),
    "Hartmann 6 in the unit ball": ConstrainedProblem(_hartmann_in_a_ball, 6),
}
