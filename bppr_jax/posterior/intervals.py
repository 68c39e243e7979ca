"""Central intervals of f and of new observations, in the user's units."""

import itertools
import math
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.predict import (
    CACHED_SIZE,
    observed,
    output_blocks,
    output_sd,
    output_unit,
    to_outputs,
    untransformed,
)
from bppr_jax.run.host.cores import in_threads, one_blas_thread

# For more outputs than this, deviations from the mean are sorted in single precision, which is
# twice as fast and still exact to a millionth of the interval's width.
MANY_OUTPUTS = 100


def check_prob(prob: Any) -> float:
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def interval(
    posterior: Posterior, codes: np.ndarray, prob: float, noise: RowNoise | None
) -> np.ndarray:
    """(2, m, output): the central interval of f or, with `noise`, of a new observation.

    The noise is a fixed set of its evenly spaced quantiles, dealt out over copies of the draws.
    That is more accurate than random noise, and gives a row the same interval in any company.
    """
    if noise and posterior.transformed:
        return observed(posterior, interval(untransformed(posterior), codes, prob, noise))
    total, tail = posterior.total_draws, (1 - prob) / 2
    num_outputs = len(posterior.response.center)
    deviates = factors = None
    if noise:
        usual = 4000 if num_outputs == 1 else 1000 if num_outputs <= MANY_OUTPUTS else 400
        wanted = max(usual, min(10 / tail, 1e6))
        size = math.ceil(wanted / total) * total
        ranks = np.argsort(np.argsort(np.arange(size) * ((math.sqrt(5) - 1) / 2) % 1))
        levels = ((ranks + 0.5) / size).reshape(total, -1)
        deviates = noise.kind.quantiles(posterior.noise.parameters, levels).T
    bounds = np.empty((2, len(codes), num_outputs))
    if posterior.response.link:
        for rows, block in output_blocks(posterior, codes):
            bounds[:, rows] = _tails(np.moveaxis(block, 0, -1).copy(), tail)
        return bounds
    for rows, block in posterior.function.blocks(codes):
        if noise:
            factors = noise.factors(posterior, codes, rows) / posterior.noise.spread[:, None]
        _fill_bounds(posterior, block, deviates, factors, tail, bounds[:, rows])
    return np.clip(bounds, *posterior.response.limits) if posterior.response.limits else bounds


def _fill_bounds(
    posterior: Posterior,
    scores: np.ndarray,
    deviates: np.ndarray | None,
    factors: Any,
    tail: float,
    bounds: np.ndarray,
) -> None:
    """Write the bounds (2, rows, output) for scores (draws, rows, component), which it spoils.

    The noise is `deviates` (copies, draws) times `factors` (draws, rows) times a typical row's sd.
    """
    response = posterior.response
    num_outputs, num_rows = len(response.center), scores.shape[1]
    middle = scores.mean(axis=0)
    scores -= middle
    single = num_outputs > MANY_OUTPUTS and max(scores.max(), -scores.min()) < 1e30
    dtype: Any = np.float32 if single else np.float64
    by_row = np.ascontiguousarray(scores.transpose(1, 2, 0), dtype)
    unit = output_unit(posterior)
    loadings = np.ascontiguousarray((response.loadings / unit).T, dtype)

    uneven = deviates is not None and not np.allclose(factors, 1, rtol=1e-12, atol=0)
    size = len(scores) if deviates is None else deviates.size
    width = min(num_outputs, max(CACHED_SIZE // size, 1))
    height = max(CACHED_SIZE // (size * width), 1)
    span = 64 * height
    tiles = list(itertools.product(range(0, num_outputs, width), range(0, num_rows, span)))

    def fill(tile: int) -> None:
        first, top = tiles[tile]
        outputs = slice(first, first + width)
        if deviates is not None:
            sd = output_sd(posterior, outputs) / unit[outputs]
            errors = np.ascontiguousarray(sd.T[:, None] * deviates, dtype)
        # Fresh memory for each row would cost more than the sort.
        count = len(loadings[outputs])
        plain, noisy = (np.empty((height, count, last), dtype) for last in (len(scores), size))
        for start in range(top, min(top + span, num_rows), height):
            rows = slice(start, start + height)
            values = np.matmul(loadings[outputs], by_row[rows], out=plain[: len(by_row[rows])])
            if deviates is not None:
                own = errors * factors.T[rows, None, None].astype(dtype) if uneven else errors
                target = values if size == len(scores) else noisy[: len(values)]
                np.add(values[:, :, None], own, out=target.reshape(-1, count, *deviates.shape))
                values = target
            bounds[:, rows, outputs] = _tails(values, tail)

    # The products are small, and BLAS's own threads would only wait for each other.
    with one_blas_thread():
        in_threads(fill, range(len(tiles)))
    bounds *= unit
    bounds += to_outputs(posterior, middle)


def _tails(values: np.ndarray, tail: float) -> np.ndarray:
    """The `tail` and 1 - `tail` quantiles along the last axis, which is sorted in place."""
    values.sort(axis=-1)
    size = values.shape[-1]
    rank = min(max(tail * size - 0.5, 0.0), (size - 1) / 2)
    low, high = math.floor(rank), math.ceil(rank)
    outer, inner = (np.array([values[..., k], values[..., -1 - k]]) for k in (low, high))
    return outer + (rank - low) * (inner - outer)
