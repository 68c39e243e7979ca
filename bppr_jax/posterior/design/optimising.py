"""Runs that promise the least f: the expected improvement of a batch, built up one by one."""

import numpy as np

from bppr_jax.posterior import condensing
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior

# Each of so many draws is followed downhill, for so many steps, trying these lengths in each.
DESCENTS, STEPS = 40, 12
LENGTHS = 0.4 * 0.3 ** np.arange(6)


def descents(
    posterior: Posterior, domain: Domain, points: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """The minima in the unit cube of some draws, from the best of `points`, and of their mean.

    `loadings` turn the scores into what is to be minimised.
    """
    some = condensing.resampled(posterior, DESCENTS, True)
    # Which draws each descent follows: every fourth has the mean of them all.
    shares = np.where(np.arange(DESCENTS)[:, None] % 4, np.eye(DESCENTS), 1 / DESCENTS)

    def heights(tried: np.ndarray) -> np.ndarray:
        return shares @ _values(some, domain.codes(tried), loadings)

    ranks = np.where(np.arange(DESCENTS) % 4, 0, np.arange(DESCENTS) // 4)
    rows = np.arange(DESCENTS)
    present = points[np.argsort(heights(points), axis=1)[rows, ranks]]
    for _ in range(STEPS if len(domain.numeric) else 0):
        slopes = np.zeros_like(present)
        gradients = domain.gradients(some, present) @ loadings
        slopes[:, domain.numeric] = np.einsum("ds,sdk->dk", shares, gradients)
        slopes *= np.where(slopes > 0, present > 0, present < 1)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        tried = np.clip(present[:, None] - np.append(0, LENGTHS)[:, None] * slopes[:, None], 0, 1)
        values = heights(tried.reshape(-1, points.shape[1])).reshape(DESCENTS, *tried.shape[:2])
        present = tried[rows, values[rows, rows].argmin(axis=1)]
    return present


def improve(
    posterior: Posterior,
    pool: np.ndarray,
    count: int,
    loadings: np.ndarray,
    known: np.ndarray,
    pending: np.ndarray,
) -> np.ndarray:
    """Return the positions in the pool of the runs with the greatest expected improvement.

    Under each draw, a run has to improve on that draw's least f at the known and pending runs.
    """
    posterior = condensing.quick_draws(posterior)
    values = _values(posterior, pool, loadings)
    best = _values(posterior, known, loadings).min(axis=1) if len(known) else values.mean(axis=1)
    if len(pending):
        best = np.minimum(best, _values(posterior, pending, loadings).min(axis=1))
    chosen = np.zeros(count, int)
    for turn in range(count):
        gain = np.maximum(best[:, None] - values, 0).mean(axis=0)
        gain[chosen[:turn]] = -np.inf
        if not gain.max() > 0:
            # No draw hopes for better, so take the most hopeful place, with room for surprise.
            gain += 3 * values.std(axis=0) - values.mean(axis=0)
        chosen[turn] = np.argmax(gain)
        best = np.minimum(best, values[:, chosen[turn]])
    return chosen


def _values(posterior: Posterior, codes: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the objective at these codes, under every draw: (draws, m)."""
    return np.hstack([block @ loadings for _, block in posterior.function.blocks(codes)])
