"""Quantiles of mixtures of normal distributions."""

import numpy as np
from jaxtyping import Float

# Newton's method stops after a step of less than this many sds. Its error is then far smaller.
LAST_STEP = 0.02
# Where it falls back on bisection, that stops at a bracket of this many sds.
NARROWEST = 1e-4
MAX_STEPS = 60


def central_interval(
    weights: Float[np.ndarray, " members"],
    means: Float[np.ndarray, "members ..."],
    variances: Float[np.ndarray, "members ..."],
    prob: float,
) -> Float[np.ndarray, "2 ..."]:
    """Return the lower and the upper end of each mixture's central interval."""
    shape = means.shape[1:]
    means, variances = means.reshape(len(weights), -1), variances.reshape(len(weights), -1)
    center = weights @ means
    deviations = means - center
    scale = np.sqrt(weights @ (deviations * deviations + variances))
    divisor = np.where(scale > 0, scale, 1.0)
    deviations /= divisor
    # A member without variance is treated as a very narrow normal.
    sds = np.maximum(np.sqrt(variances) / divisor, NARROWEST)
    tail = (1 - prob) / 2
    lower = _lower_quantile(weights, deviations, sds, tail)
    upper = -_lower_quantile(weights, -deviations, sds, tail)
    return (center + scale * np.stack([lower, upper])).reshape(2, *shape)


def _lower_quantile(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, tail: float
) -> np.ndarray:
    """Solve F(q) = `tail` for mixtures (members, count) that have mean 0 and variance 1.

    Newton's method runs on the normal score of F, which is nearly linear in q. A step that would
    leave the bracket round the root is replaced by bisection.
    """
    from scipy.special import ndtr, ndtri

    target = ndtri(tail)
    of_members = means + target * sds
    low, high = of_members.min(axis=0), of_members.max(axis=0)
    quantiles = np.clip(target, low, high)
    point, unsolved = quantiles.copy(), np.arange(len(quantiles))
    for _ in range(MAX_STEPS):
        z = (point - means) / sds
        score = ndtri(weights @ ndtr(z))
        # Single precision is enough for a slope, and much quicker.
        densities = np.exp(np.float32(-0.5) * np.square(z, dtype=np.float32)) / sds
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = (target - score) * np.exp(-0.5 * score * score) / (weights @ densities)
        low = np.where(score < target, point, low)
        high = np.where(score < target, high, point)
        inside = (low <= point + step) & (point + step <= high)
        point = np.where(inside, point + step, (low + high) / 2)
        quantiles[unsolved] = point
        close = inside & (np.abs(step) < LAST_STEP) & (np.abs(target - score) < LAST_STEP)
        going_on = ~close & (high - low > NARROWEST)
        if not going_on.any():
            break
        unsolved, point, low, high = (a[going_on] for a in (unsolved, point, low, high))
        means, sds = means[:, going_on], sds[:, going_on]
    return quantiles
