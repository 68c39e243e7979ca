"""The rows from which the scale of y is computed. An extreme row would shrink all the others."""

import numpy as np

from bppr_jax.data.limits import MIN_ROWS

# A row is uninformative if the sd of its noise is this many times that of the signal.
MAX_NOISE_RATIO = 5.0
# A row is an outlier if it lies beyond the middle 80% of y by this many times their span.
OUTLIER_SPANS = 3.0
# No weight counts as more than this multiple of the 10% quantile of the informative rows' weights.
# One exact row would otherwise push σ below its floor, and all the other rows out of the fit.
MAX_WEIGHT_RATIO = 1e4


def informative_rows(Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return which rows have noise that does not swamp the signal.

    The rows are taken to be N(m, s² (1 + λ / weight)), and λ is estimated by maximum likelihood.
    """
    weights = np.maximum(weights / weights.max(), 1e-200)
    heaviest = np.argsort(-weights, kind="stable")[: max(len(Y) // 4, MIN_ROWS)]
    centred = Y - np.median(Y[heaviest], axis=0)
    if not centred.any() or weights.min() * MAX_NOISE_RATIO**2 > weights[heaviest[-1]]:
        return np.ones(len(Y), bool)
    squares = np.sum((centred / np.abs(centred).max()) ** 2, axis=1)

    def deviance(ratio: float) -> float:
        variances = 1 + ratio / weights
        return len(Y) * np.log(np.mean(squares / variances) + 1e-300) + np.sum(np.log(variances))

    ratios = np.geomspace(weights.min(), weights[heaviest[-1]], 100)
    return min(ratios, key=deviance) / weights < MAX_NOISE_RATIO**2


def inlier_rows(Y: np.ndarray) -> np.ndarray:
    """Return which rows are not outliers. All are kept if too few would remain."""
    low = np.quantile(Y[:, 0], 0.1, method="higher")
    high = np.quantile(Y[:, 0], 0.9, method="lower")
    beyond = np.maximum(low - Y[:, 0], Y[:, 0] - high)
    tame = beyond <= OUTLIER_SPANS * (high - low)
    # Scaled without such an outlier, its square would overflow.
    would_overflow = beyond.max() * 1e-100 > high - low
    return tame | (tame.sum() < MIN_ROWS) | would_overflow


def capped(weights: np.ndarray, trusted: np.ndarray) -> np.ndarray | None:
    """Return the weights with the largest capped, or None if the cap changes none."""
    most = MAX_WEIGHT_RATIO * np.quantile(weights[trusted], 0.1, method="higher")
    return np.minimum(weights, most) if weights.max() > most else None
