"""A first guess at which rows are outliers, for a noise that can discount them.

A chain seldom lets go of an outlier that it has bent f to fit, and seldom recovers a real peak
whose rows it has discounted. The two are told apart by whether the other rows predict a row, and
not by the size of its y.

A row's score is the size of its leave-one-out error, in robust standard deviations.
"""

import numpy as np

from bppr_jax.model.padding import ceil_divide

# Rows are judged in groups of at most this many. Those after MAX_ROWS are judged by y alone.
GROUP_ROWS, MAX_ROWS = 384, 2048
# The grid from which the hyperparameters of a simple GP are chosen.
INVERSE_LENGTH_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
SIGNAL_TO_NOISE_RATIOS = 10.0 ** np.arange(5)
NUM_ROUNDS = 3
# In standard deviations of y. Extreme rows start with little weight, so that they cannot predict
# each other, and y is clipped where it would spoil the linear algebra.
EXTREME_Y, CLIPPED_Y = 12.0, 1e3
# In robust standard deviations of the errors: where a row starts to lose weight while the GP is
# fitted, and where it finally counts as an outlier.
DOWNWEIGHTED_SCORE, OUTLIER_SCORE = 3.0, 5.0
MIN_ERROR_SD = 1e-3
MAD_TO_SD = 1.48


def initial_weights(x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> np.ndarray:
    """Return 1 for an ordinary row, and for an outlier a weight that makes its error ordinary."""
    weights = _sqrt_weights_by_size(y) ** 2
    num_judged = min(len(y), MAX_ROWS)
    num_groups = ceil_divide(num_judged, GROUP_ROWS)
    for group in range(num_groups):
        rows = slice(group, num_judged, num_groups)
        clipped = np.clip(y[rows], -CLIPPED_Y, CLIPPED_Y)
        scores = _outlier_scores(x[rows], clipped, sqrt_weights[rows])
        by_score = np.where(scores > OUTLIER_SCORE, scores, 1.0) ** -2
        weights[rows] = np.where(np.abs(y[rows]) < CLIPPED_Y, by_score, weights[rows])
    return weights


def _sqrt_weights_by_size(y: np.ndarray) -> np.ndarray:
    """Return factors that shrink an extreme y to a tenth of a standard deviation, and else 1."""
    return np.where(np.abs(y) > EXTREME_Y, 0.1 / np.maximum(np.abs(y), EXTREME_Y), 1.0)


def _outlier_scores(x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> np.ndarray:
    """Return each row's standardised leave-one-out error, under an iteratively reweighted GP."""
    squared_norms = np.sum(x**2, axis=1)
    distances = np.maximum(squared_norms[:, None] + squared_norms - 2 * x @ x.T, 0) / x.shape[1]
    is_moderate = np.abs(y) <= EXTREME_Y
    factors = _sqrt_weights_by_size(y)
    for _ in range(NUM_ROUNDS):
        by_length_scale = [
            _leave_one_out(np.exp(-distances * scale**2 / 2), y, sqrt_weights * factors)
            for scale in INVERSE_LENGTH_SCALES
        ]
        errors, variances = np.concatenate(by_length_scale, axis=1)
        # A row's own factor is undone, or a row that has lost weight would look ordinary.
        errors = np.abs(errors) / factors
        best = np.argmin(errors @ is_moderate)
        scores = errors[best] / np.sqrt(1 + np.maximum(variances[best] - 1, 0) / factors**2)
        scores /= max(MAD_TO_SD * np.median(scores), MIN_ERROR_SD)
        factors = DOWNWEIGHTED_SCORE / np.maximum(scores, DOWNWEIGHTED_SCORE)
    return scores


def _leave_one_out(correlations: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> np.ndarray:
    """Return the weighted rows' leave-one-out errors, and their variances over the noise's.

    The result has shape (2, signal-to-noise ratios, rows). One eigendecomposition serves for all.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(correlations * sqrt_weights * sqrt_weights[:, None])
    precision_eigenvalues = 1 / (1 + SIGNAL_TO_NOISE_RATIOS[:, None] * np.maximum(eigenvalues, 0))
    variances = 1 / (precision_eigenvalues @ eigenvectors.T**2)
    precision_times_y = precision_eigenvalues * (sqrt_weights * y @ eigenvectors) @ eigenvectors.T
    return np.stack([precision_times_y * variances, variances])
