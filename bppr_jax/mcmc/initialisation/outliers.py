"""A first guess at which rows are outliers, for a noise that can discount them.

A chain seldom lets go of an outlier that it has bent f to fit, and seldom recovers a real peak
whose rows it has discounted. The two are told apart by whether the other rows predict a row, and
not by the size of its y.

A row's score is the size of its leave-one-out error, in robust standard deviations.
"""

import numpy as np

from bppr_jax.mcmc.initialisation import gp_alone
from bppr_jax.mcmc.initialisation.gp_alone import FittedGP, fit_gp_alone
from bppr_jax.model.padding import ceil_divide
from bppr_jax.model.problem import PriorArrays

# Rows are judged in groups of at most this many. Those after MAX_ROWS are judged by y alone.
GROUP_ROWS, MAX_ROWS = gp_alone.MAX_ROWS, 2048
NUM_ROUNDS = 3
# In standard deviations of y. Extreme rows start with little weight, so that they cannot predict
# each other, and y is clipped where it would spoil the linear algebra.
EXTREME_Y, CLIPPED_Y = 12.0, 1e3
# In robust standard deviations of the errors: where a row starts to lose weight while the GP is
# fitted, and where it finally counts as an outlier.
DOWNWEIGHTED_SCORE, OUTLIER_SCORE = 3.0, 5.0
MIN_ERROR_SD = 1e-3
MAD_TO_SD = 1.48


def initial_weights(
    prior: PriorArrays, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray
) -> np.ndarray:
    """Return 1 for an ordinary row, and for an outlier a weight that makes its error ordinary."""
    weights = _sqrt_weights_by_size(y) ** 2
    num_judged = min(len(y), MAX_ROWS)
    num_groups = ceil_divide(num_judged, GROUP_ROWS)
    gp = None
    for group in range(num_groups):
        rows = slice(group, num_judged, num_groups)
        clipped = np.clip(y[rows], -CLIPPED_Y, CLIPPED_Y)
        scores, gp = _outlier_scores(prior, x[rows], clipped, sqrt_weights[rows], gp)
        by_score = np.where(scores > OUTLIER_SCORE, scores, 1.0) ** -2
        weights[rows] = np.where(np.abs(y[rows]) < CLIPPED_Y, by_score, weights[rows])
    return weights


def _sqrt_weights_by_size(y: np.ndarray) -> np.ndarray:
    """Return factors that shrink an extreme y to a tenth of a standard deviation, and else 1."""
    return np.where(np.abs(y) > EXTREME_Y, 0.1 / np.maximum(np.abs(y), EXTREME_Y), 1.0)


def _outlier_scores(
    prior: PriorArrays,
    x: np.ndarray,
    y: np.ndarray,
    sqrt_weights: np.ndarray,
    given_gp: FittedGP | None,
) -> tuple[np.ndarray, FittedGP]:
    """Return each row's score under an iteratively reweighted GP, and that GP.

    Its kernel is fitted again in each round, unless an earlier group has given one.
    """
    factors = _sqrt_weights_by_size(y)
    for _ in range(NUM_ROUNDS):
        reweighted = sqrt_weights * factors
        gp = given_gp or fit_gp_alone(prior, x, y, reweighted)
        covariance = gp.covariance(x, x) * reweighted * reweighted[:, None] + np.eye(len(y))
        precision = np.linalg.inv(covariance)
        variances = 1 / np.diag(precision)
        # A row's own factor is undone, or a row that has lost weight would look ordinary.
        errors = np.abs(precision @ (reweighted * y)) * variances / factors
        scores = errors / np.sqrt(1 + np.maximum(variances - 1, 0) / factors**2)
        scores /= max(MAD_TO_SD * np.median(scores), MIN_ERROR_SD)
        factors = DOWNWEIGHTED_SCORE / np.maximum(scores, DOWNWEIGHTED_SCORE)
    return scores, gp
