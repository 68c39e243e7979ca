"""Runs that minimise f, chosen one at a time for the expected improvement of the batch.

A *run* is one evaluation of the simulator, and so one row of data. The *domain* is the inputs'
assumed distribution, and a *point* of the unit cube holds each input's cumulative probability under
it. The *pool* of candidates holds *codes*: rows of inputs, with categories as level indices. y is
fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. The *objective* is the scores times `loadings`, which is one
output up to a constant and a factor.
"""

import numpy as np

from bppr_jax.posterior import condensing
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior

# This many gradient descents run at once, each for this many steps.
NUM_DESCENTS, NUM_STEPS = 40, 12
# Their ends are only candidates, so the draws that they follow can share very few kernels.
NUM_KERNELS = 2
# Each step takes the best of these lengths, in the unit cube. The first stays in place.
STEP_LENGTHS = np.append(0, 0.4 * 0.3 ** np.arange(6))
# One descent in this many follows the mean of the draws. Each of the others follows one draw.
MEAN_INTERVAL = 4


def local_minima(
    posterior: Posterior, domain: Domain, points: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Return points of the unit cube that minimise single draws of the objective, or their mean.

    Projected gradient descent starts from the best of `points`.
    """
    few_draws = condensing.resampled(posterior, NUM_DESCENTS, NUM_KERNELS)
    descents = np.arange(NUM_DESCENTS)
    follows_mean = descents % MEAN_INTERVAL == 0
    draw_weights = np.where(follows_mean[:, None], 1 / NUM_DESCENTS, np.eye(NUM_DESCENTS))

    def objectives(points: np.ndarray) -> np.ndarray:
        """Return every descent's objective at every point: (descent, point)."""
        return draw_weights @ _objective(few_draws, domain.codes(points), loadings)

    # The descents of the mean start from its best point, its second best, and so on.
    start_ranks = np.where(follows_mean, descents // MEAN_INTERVAL, 0)
    current = points[np.argsort(objectives(points), axis=1)[descents, start_ranks]]
    if not len(domain.numeric):
        return current
    for _ in range(NUM_STEPS):
        slopes = np.zeros_like(current)
        gradients = domain.gradients(few_draws, current) @ loadings
        slopes[:, domain.numeric] = np.einsum("ds,sdk->dk", draw_weights, gradients)
        # An input that is on a face of the cube cannot move through it.
        slopes *= np.where(slopes > 0, current > 0, current < 1)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        trials = np.clip(current[:, None] - STEP_LENGTHS[:, None] * slopes[:, None], 0, 1)
        trials = domain.confine(trials.reshape(-1, points.shape[1])).reshape(trials.shape)
        values = objectives(trials.reshape(-1, points.shape[1]))
        values = values.reshape(NUM_DESCENTS, NUM_DESCENTS, len(STEP_LENGTHS))
        # Each descent looks only at its own trials.
        current = trials[descents, values[descents, descents].argmin(axis=1)]
    return current


def best_by_expected_improvement(
    posterior: Posterior,
    pool: np.ndarray,
    count: int,
    loadings: np.ndarray,
    finished: np.ndarray,
    pending: np.ndarray,
) -> np.ndarray:
    """Return the positions in the pool of the runs with the greatest expected improvement.

    Under each draw, a run has to improve on that draw's least f at the finished and pending runs.
    """
    posterior = condensing.quick_draws(posterior)
    values = _objective(posterior, pool, loadings)
    best = (
        _objective(posterior, finished, loadings).min(axis=1)
        if len(finished)
        else values.mean(axis=1)
    )
    if len(pending):
        best = np.minimum(best, _objective(posterior, pending, loadings).min(axis=1))
    chosen = np.zeros(count, int)
    for step in range(count):
        gain = np.maximum(best[:, None] - values, 0).mean(axis=0)
        gain[chosen[:step]] = -np.inf
        if not gain.max() > 0:
            # No draw improves anywhere, so choose by the lower confidence bound, mean - 3 sd.
            gain += 3 * values.std(axis=0) - values.mean(axis=0)
        chosen[step] = np.argmax(gain)
        best = np.minimum(best, values[:, chosen[step]])
    return chosen


def _objective(posterior: Posterior, codes: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the objective at these codes, under every draw: (draws, m)."""
    return np.hstack([block @ loadings for _, block in posterior.function.blocks(codes)])
