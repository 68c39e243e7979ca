"""A first guess at the latent exceedance: how far beyond its limit each censored response lies.

Chains that began at the limit would learn the kink there, as a rough kernel or a bent ridge, and
these would then hold the latent response at the limit.
"""

import itertools

import numpy as np

MAX_ROWS = 500
# The grid from which the hyperparameters of a simple GP are chosen.
LENGTH_SCALES, NUGGETS = (0.5, 1.0, 2.0, 4.0), (1e-5, 1e-3, 1e-1)
NUM_ROUNDS = 8
MIN_EXCEEDANCE = 0.01
PREDICTION_ROWS = 4096  # predicted at a time


def initial_exceedance(x: np.ndarray, y: np.ndarray, censoring: np.ndarray) -> np.ndarray:
    """Predict the latent response less y, with a simple GP that is fitted to the uncensored rows.

    `censoring` is -1 or 1 for a row at its lower or upper limit, and otherwise 0. A censored row
    that the GP predicts on the wrong side of its limit joins the fit, just beyond that limit.
    """
    uncensored = np.flatnonzero(censoring == 0)[:MAX_ROWS]

    def training_covariance(rows: np.ndarray, length_scale: float, nugget: float) -> np.ndarray:
        return _covariance(x[rows], x[rows], length_scale) + nugget * np.eye(len(rows))

    def deviance(hyperparameters: tuple[float, float]) -> float:
        covariance = training_covariance(uncensored, *hyperparameters)
        sum_of_squares = y[uncensored] @ np.linalg.solve(covariance, y[uncensored]) + 1e-12
        return len(uncensored) * np.log(sum_of_squares) + np.linalg.slogdet(covariance)[1]

    length_scale, nugget = min(itertools.product(LENGTH_SCALES, NUGGETS), key=deviance)
    rows, targets = uncensored, y + 2 * MIN_EXCEEDANCE * censoring
    batches = np.array_split(x, len(x) // PREDICTION_ROWS + 1)
    for _ in range(NUM_ROUNDS):
        weights = np.linalg.solve(training_covariance(rows, length_scale, nugget), targets[rows])
        predictions = [_covariance(batch, x[rows], length_scale) @ weights for batch in batches]
        beyond_limit = censoring * (np.hstack(predictions) - y)
        # Only the worst third of the violations join, since they often mend the others.
        violations = np.setdiff1d(np.flatnonzero(beyond_limit < 0), rows)
        worst_first = violations[np.argsort(beyond_limit[violations])]
        rows = np.r_[rows, worst_first[: min(len(violations) // 3 + 1, 50)]]
    return censoring * np.maximum(beyond_limit, MIN_EXCEEDANCE)


def _covariance(a: np.ndarray, b: np.ndarray, length_scale: float) -> np.ndarray:
    """Return the sum of a constant, a linear and a Gaussian kernel between two sets of rows."""
    products = a @ b.T / a.shape[1]
    squared_distances = np.mean(a**2, axis=1)[:, None] + np.mean(b**2, axis=1) - 2 * products
    return 1 + products + np.exp(-squared_distances / (2 * length_scale**2))
