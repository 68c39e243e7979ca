"""A first guess at which rows are outliers, for the start of chains under Student's t.

A chain seldom lets go of an outlier that it has bent f to, or takes back a peak whose rows it has
rejected. What tells the two apart is whether the other rows predict a row, and not its size.
"""

import numpy as np

# Rows are judged in parts of at most so many, and beyond MAX_ROWS by their size alone.
PART_ROWS, MAX_ROWS = 384, 2048
# The inverse length scales that are tried, and the ratios of the signal's variance to the noise's.
RATES, RATIOS = (0.25, 0.5, 1.0, 2.0, 4.0), 10.0 ** np.arange(5)
ROUNDS = 3
# In sds of y: rows beyond the first do not vouch for each other, and y is clipped at the last.
WILD, FARTHEST = 12.0, 1e3
# In robust sds of the errors: where a row begins to count less, and where it is rejected.
DOUBTED, REJECTED = 3.0, 5.0
LEAST_SD = 1e-3


def first_precisions(x: np.ndarray, y: np.ndarray, root: np.ndarray) -> np.ndarray:
    """1 for a row that is trusted. Any other's brings its error down to about the usual one."""
    precisions = np.where(np.abs(y) > WILD, 0.1 / np.maximum(np.abs(y), WILD), 1.0) ** 2
    count = min(len(y), MAX_ROWS)
    parts = -(-count // PART_ROWS)
    for first in range(parts):
        own = slice(first, count, parts)
        scores = _scores(x[own], np.clip(y[own], -FARTHEST, FARTHEST), root[own])
        judged = np.where(scores > REJECTED, scores, 1.0) ** -2
        precisions[own] = np.where(np.abs(y[own]) < FARTHEST, judged, precisions[own])
    return precisions


def _scores(x: np.ndarray, y: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Each row's error when left out of a plain Gaussian process, which is reweighted in rounds."""
    lengths = np.sum(x**2, axis=1)
    distances = np.maximum(lengths[:, None] + lengths - 2 * x @ x.T, 0) / x.shape[1]
    tame = np.abs(y) <= WILD
    trust = np.where(tame, 1.0, 0.1 / np.maximum(np.abs(y), WILD))
    for _ in range(ROUNDS):
        tried = [_left_out(np.exp(-distances * rate**2 / 2), y, root * trust) for rate in RATES]
        errors, variances = np.concatenate(tried, axis=1)
        errors = np.abs(errors) / trust
        best = np.argmin(errors @ tame)
        scores = errors[best] / np.sqrt(1 + np.maximum(variances[best] - 1, 0) / trust**2)
        scores /= max(1.48 * np.median(scores), LEAST_SD)
        trust = DOUBTED / np.maximum(scores, DOUBTED)
    return scores


def _left_out(correlations: np.ndarray, y: np.ndarray, root: np.ndarray) -> np.ndarray:
    """(2, ratios, n): the errors of the rows times `root`, and their variances over the noise's."""
    sizes, axes = np.linalg.eigh(correlations * root * root[:, None])
    kept = 1 / (1 + RATIOS[:, None] * np.maximum(sizes, 0))
    variances = 1 / (kept @ axes.T**2)
    return np.stack([kept * (root * y @ axes) @ axes.T * variances, variances])
