"""Which rows may set the scale of y. A wild one would shrink all the others to nothing."""

import numpy as np

from bppr_jax.data.limits import MIN_ROWS

# A row is hopeless if its noise is so many times the sd of the signal,
HOPELESS = 5.0
# and wild if it lies beyond the middle four fifths of y by so many times their span.
WILD = 3.0
# No weight counts as more than this times that of the lighter rows that are not hopeless. One
# exact row would otherwise push σ below its floor, and all the other rows out of the fit.
MAX_WEIGHT_RATIO = 1e4


def informative_rows(Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those that are not hopeless, under the likeliest of the laws N(m, s² (1 + λ / weight))."""
    weights = np.maximum(weights / weights.max(), 1e-200)
    heaviest = np.argsort(-weights, kind="stable")[: max(len(Y) // 4, MIN_ROWS)]
    centred = Y - np.median(Y[heaviest], axis=0)
    if not centred.any() or weights.min() * HOPELESS**2 > weights[heaviest[-1]]:
        return np.ones(len(Y), bool)
    squares = np.sum((centred / np.abs(centred).max()) ** 2, axis=1)

    def deviance(ratio: float) -> float:
        variances = 1 + ratio / weights
        return len(Y) * np.log(np.mean(squares / variances) + 1e-300) + np.sum(np.log(variances))

    ratios = np.geomspace(weights.min(), weights[heaviest[-1]], 100)
    return min(ratios, key=deviance) / weights < HOPELESS**2


def tame_rows(Y: np.ndarray) -> np.ndarray:
    """Those that are not wild."""
    low, high = (
        np.quantile(Y[:, 0], 0.1, method="higher"),
        np.quantile(Y[:, 0], 0.9, method="lower"),
    )
    beyond = np.maximum(low - Y[:, 0], Y[:, 0] - high)
    tame = beyond <= WILD * (high - low)
    # The squares of the scores must stay in range.
    return tame | (tame.sum() < MIN_ROWS) | (beyond.max() * 1e-100 > high - low)


def capped(weights: np.ndarray, trusted: np.ndarray) -> np.ndarray | None:
    """None if the cap binds no row."""
    most = MAX_WEIGHT_RATIO * np.quantile(weights[trusted], 0.1, method="higher")
    return np.minimum(weights, most) if weights.max() > most else None
