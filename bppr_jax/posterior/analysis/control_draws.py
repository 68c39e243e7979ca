"""Quadrature under every draw of f, with a few draws as a control variate.

A GP's sample paths are costly, but all the draws have nearly the same quadrature error. So a few
*control draws* measure the error of the first points of a quasi-Monte Carlo sample, and the other
draws are evaluated at those points alone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE

NUM_CONTROL_DRAWS = 4
# Every draw is evaluated at this many points, or more.
MIN_POINTS = 1024
# Draws are evaluated in multiples of this many.
DRAW_BLOCK = 20
# One draw's outputs at all the points are held at once, so there may be at most this many values.
MAX_VALUES = 2**26

# It estimates some arrays, each (draws, ...), under a posterior and from so many of the points.
Estimate = Callable[[Posterior, int], list[np.ndarray]]


def corrected_estimates(
    estimate: Estimate, posterior: Posterior, num_points: int, saving: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return every draw's estimates with the control draws' correction, and without it.

    With a GP, the draws other than the controls take one point in `saving`.
    """
    num_rough, num_draws = max(num_points // saving, MIN_POINTS), posterior.total_draws
    is_costly = num_draws > 2 * NUM_CONTROL_DRAWS and any(posterior.function.gps)
    if num_rough >= num_points or not is_costly:
        precise = estimate(posterior, num_points)
        return precise, precise
    controls = np.linspace(0, num_draws - 1, NUM_CONTROL_DRAWS).astype(int)
    rough, precise = estimate(posterior, num_rough), estimate(posterior.take(controls), num_points)
    corrected = [
        of_all + np.median(of_controls - of_all[controls], axis=0)
        for of_all, of_controls in zip(rough, precise, strict=True)
    ]
    return corrected, rough


def outputs_by_draw(
    posterior: Posterior, samples: list[np.ndarray]
) -> Iterator[Iterator[np.ndarray]]:
    """Yield, for one draw after another, an iterator over its outputs (m, output) on each sample.

    The samples are rows of inputs, as codes, and have one length.
    """
    rows = np.vstack(samples)
    values_per_draw = len(rows) * len(posterior.function.ridges)
    batch_size = max(BLOCK_SIZE // (values_per_draw * DRAW_BLOCK), 1) * DRAW_BLOCK
    for start in range(0, posterior.total_draws, batch_size):
        batch = posterior.take(slice(start, start + batch_size))
        for draw, scores in enumerate(batch.function.draws(rows)):
            yield (
                predict.of_scores(batch, sample, slice(draw, draw + 1))[0]
                for sample in np.split(scores[None], len(samples), axis=1)
            )


def require_room(posterior: Posterior, num_points: int, alternative: str = "") -> None:
    """Refuse more points than there is room for with this many outputs."""
    num_outputs = len(posterior.response.names)
    if num_outputs * num_points > MAX_VALUES:
        most = 1 << max((MAX_VALUES // num_outputs).bit_length() - 1, 1)
        raise MemoryError(
            f"{num_outputs:,} output(s) at {num_points:,} points would take too much memory. Give "
            f"num_points={most} or fewer{alternative}."
        )


def require_no_overflow(estimates: list[np.ndarray]) -> None:
    """Refuse estimates of the variance of f that are not finite."""
    if not all(np.isfinite(estimate).all() for estimate in estimates):
        raise ValueError(
            "The bounds or distributions reach so far from the training data that the variance "
            "of f overflows. Check their values and units."
        )
