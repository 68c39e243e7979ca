"""Test functions of many inputs, for which arXiv:2606.01427 publishes other methods' errors.

The runs are scrambled Sobol points. Training and test rows both have noise of 0.005 sd.
"""

import warnings

import numpy as np
from scipy.stats import qmc

from benchmarks.problems import Function, Split
from benchmarks.problems.simulators import NUM_TEST

NOISE_OVER_SD = 0.005


def _griewank(X: np.ndarray) -> np.ndarray:
    waves = np.cos(X / np.sqrt(np.arange(1, X.shape[1] + 1)))
    return np.sum(X**2, axis=1) / 4000 - np.prod(waves, axis=1) + 1


def _rosenbrock(X: np.ndarray) -> np.ndarray:
    return np.sum(100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (X[:, :-1] - 1) ** 2, axis=1)


def _dixon_price(X: np.ndarray) -> np.ndarray:
    return (X[:, 0] - 1) ** 2 + (2 * X[:, 1:] ** 2 - X[:, :-1]) ** 2 @ np.arange(2, X.shape[1] + 1)


# name: (function, the range of every input, inputs, runs)
PROBLEMS: dict[str, tuple[Function, tuple[float, float], int, int]] = {
    "griewank10": (_griewank, (-600, 600), 10, 100),
    "rosenbrock10": (_rosenbrock, (-5, 10), 10, 400),
    "dixon_price20": (_dixon_price, (-10, 10), 20, 200),
    "rosenbrock40": (_rosenbrock, (-5, 10), 40, 400),
}


def split(name: str, seed: int) -> Split:
    """Return the training and test rows of one of `PROBLEMS`, with y over its sd."""
    function, (lower, upper), num_inputs, runs = PROBLEMS[name]
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):  # The number of points is no power of two.
        X = lower + (upper - lower) * qmc.Sobol(num_inputs, rng=rng).random(runs + NUM_TEST)
    f = function(X)
    y = f / f.std() + NOISE_OVER_SD * rng.standard_normal(len(f))
    return Split(X[:runs], y[:runs], X[runs:], y[runs:])
