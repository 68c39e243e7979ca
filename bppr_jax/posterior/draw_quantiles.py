"""Central intervals from sorted draws, for a fit that has no exact GP to integrate out.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. y is fitted as
*components* (y itself, or the principal components of several outputs), whose standardised values
are *scores*. *Loadings* take scores to outputs. A *link* is a power or log that is applied to
several outputs before their components are found.
"""

import itertools
import math
from typing import Any

import numpy as np

from bppr_jax.posterior.condensing import MANY_OUTPUTS, output_unit
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.predict import observed, output_blocks, output_sd, to_outputs, untransformed
from bppr_jax.run.host.cores import in_threads, one_blas_thread

# This many numbers stay in a CPU's cache from one pass to the next.
CACHED_SIZE = 2**17
# The least number of noisy values that are sorted for an interval: with one output, several, many.
SAMPLE_SIZES = (4000, 1000, 400)
GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


def interval_of_draws(
    posterior: Posterior, codes: np.ndarray, prob: float, noise: RowNoise | None
) -> np.ndarray:
    """Return the central interval of f or, with `noise`, of a new observation: (2, m, output)."""
    if noise and posterior.transformed:
        return observed(posterior, interval_of_draws(untransformed(posterior), codes, prob, noise))
    tail = (1 - prob) / 2
    bounds = np.empty((2, len(codes), len(posterior.response.names)))
    if posterior.response.link:
        for rows, block in output_blocks(posterior, codes):
            bounds[:, rows] = _tails(np.moveaxis(block, 0, -1).copy(), tail)
        return bounds
    deviates = _noise_deviates(posterior, noise, tail) if noise else None
    factors = None
    for rows, block in posterior.function.blocks(codes):
        if noise:
            factors = noise.factors(posterior, codes, rows) / posterior.noise.spread[:, None]
        _fill_bounds(posterior, block, deviates, factors, tail, bounds[:, rows])
    return np.clip(bounds, *posterior.response.limits) if posterior.response.limits else bounds


def _noise_deviates(posterior: Posterior, noise: RowNoise, tail: float) -> np.ndarray:
    """Return evenly spaced quantiles of the noise, dealt over copies of the draws: (copies, draws).

    They are more accurate than random noise, and give a row the same interval in any call.
    """
    total, num_outputs = posterior.total_draws, len(posterior.response.names)
    for_one, for_several, for_many = SAMPLE_SIZES
    usual = (
        for_one if num_outputs == 1 else for_several if num_outputs <= MANY_OUTPUTS else for_many
    )
    # Each tail needs about ten values.
    wanted = max(usual, min(10 / tail, 1e6))
    size = math.ceil(wanted / total) * total
    ranks = np.argsort(np.argsort(np.arange(size) * GOLDEN_FRACTION % 1))
    levels = ((ranks + 0.5) / size).reshape(total, -1)
    return noise.kind.quantiles(posterior.noise.parameters, levels).T


def _fill_bounds(
    posterior: Posterior,
    scores: np.ndarray,
    deviates: np.ndarray | None,
    factors: Any,
    tail: float,
    bounds: np.ndarray,
) -> None:
    """Write the bounds (2, rows, output) for scores (draws, rows, component), which it overwrites.

    The noise is `deviates` (copies, draws) times `factors` (draws, rows) times a typical row's sd.
    """
    response, unit = posterior.response, output_unit(posterior)
    (num_draws, num_rows, _), num_outputs = scores.shape, len(response.names)
    mean_scores = scores.mean(axis=0)
    scores -= mean_scores
    # Single precision sorts twice as fast, and is still exact to a millionth of the width.
    in_single = num_outputs > MANY_OUTPUTS and max(scores.max(), -scores.min()) < 1e30
    dtype: Any = np.float32 if in_single else np.float64
    by_row = np.ascontiguousarray(scores.transpose(1, 2, 0), dtype)
    loadings = np.ascontiguousarray((response.loadings / unit).T, dtype)
    varies_by_row = deviates is not None and not np.allclose(factors, 1, rtol=1e-12, atol=0)

    # A thread takes a tile of outputs and rows, and sorts as many rows at once as stay in cache.
    sample_size = num_draws if deviates is None else deviates.size
    tile_outputs = min(num_outputs, max(CACHED_SIZE // sample_size, 1))
    rows_at_once = max(CACHED_SIZE // (sample_size * tile_outputs), 1)
    tile_rows = 64 * rows_at_once

    def fill_tile(corner: tuple[int, int]) -> None:
        first_output, first_row = corner
        outputs = slice(first_output, first_output + tile_outputs)
        count = len(loadings[outputs])
        if deviates is not None:
            sd = output_sd(posterior, outputs) / unit[outputs]
            usual_errors = np.ascontiguousarray(sd.T[:, None] * deviates, dtype)
        # Fresh memory for each row would cost more than the sort.
        f_buffer = np.empty((rows_at_once, count, num_draws), dtype)
        y_buffer = np.empty((rows_at_once, count, sample_size), dtype)
        for start in range(first_row, min(first_row + tile_rows, num_rows), rows_at_once):
            rows = slice(start, start + rows_at_once)
            values = np.matmul(loadings[outputs], by_row[rows], out=f_buffer[: len(by_row[rows])])
            if deviates is not None:
                errors = usual_errors
                if varies_by_row:
                    errors = errors * factors.T[rows, None, None].astype(dtype)
                noisy = values if sample_size == num_draws else y_buffer[: len(values)]
                np.add(values[:, :, None], errors, out=noisy.reshape(-1, count, *deviates.shape))
                values = noisy
            bounds[:, rows, outputs] = _tails(values, tail)

    corners = itertools.product(range(0, num_outputs, tile_outputs), range(0, num_rows, tile_rows))
    with one_blas_thread():
        in_threads(fill_tile, corners)
    bounds *= unit
    bounds += to_outputs(posterior, mean_scores)


def _tails(values: np.ndarray, tail: float) -> np.ndarray:
    """Return the `tail` and 1 - `tail` quantiles along the last axis, which it sorts."""
    values.sort(axis=-1)
    size = values.shape[-1]
    rank = min(max(tail * size - 0.5, 0.0), (size - 1) / 2)
    low, high = math.floor(rank), math.ceil(rank)
    outer, inner = (np.array([values[..., k], values[..., -1 - k]]) for k in (low, high))
    return outer + (rank - low) * (inner - outer)
