"""A first guess at how far beyond its limit the response of each censored row lies.

Chains that began at the limit would learn its kink, as a rough kernel or a bent ridge, and these
would then hold the response there.
"""

import itertools

import numpy as np

MAX_ROWS = 500
LENGTHS, NUGGETS = (0.5, 1.0, 2.0, 4.0), (1e-5, 1e-3, 1e-1)
ROUNDS = 8
LEAST_EXCESS = 0.01


def first_guess(x: np.ndarray, y: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A plain Gaussian process of the free rows, held back where it would leave a limit."""
    free = np.flatnonzero(sides == 0)[:MAX_ROWS]

    def covariance(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
        products = a @ b.T / x.shape[1]
        squares = np.mean(a**2, axis=1)[:, None] + np.mean(b**2, axis=1) - 2 * products
        return 1 + products + np.exp(-squares / (2 * length**2))

    def among(rows: np.ndarray, length: float, nugget: float) -> np.ndarray:
        return covariance(x[rows], x[rows], length) + nugget * np.eye(len(rows))

    def deviance(shape: tuple[float, float]) -> float:
        whole = among(free, *shape)
        squares = y[free] @ np.linalg.solve(whole, y[free]) + 1e-12
        return len(free) * np.log(squares) + np.linalg.slogdet(whole)[1]

    length, nugget = min(itertools.product(LENGTHS, NUGGETS), key=deviance)
    rows, aims = free, y + 2 * LEAST_EXCESS * sides
    for _ in range(ROUNDS):
        weights = np.linalg.solve(among(rows, length, nugget), aims[rows])
        parts = np.array_split(x, len(x) // 4096 + 1)
        beyond = sides * (np.hstack([covariance(a, x[rows], length) @ weights for a in parts]) - y)
        wrong = np.setdiff1d(np.flatnonzero(beyond < 0), rows)
        rows = np.r_[rows, wrong[np.argsort(beyond[wrong])][: min(len(wrong) // 3 + 1, 50)]]
    return sides * np.maximum(beyond, LEAST_EXCESS)
