"""Predictions in the user's units, from codes. Results keep an output axis, even of length one."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.cores import in_threads, one_blas_thread
from bppr_jax.data import DataError
from bppr_jax.model.responses import Identity
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.evaluate import ROW_BLOCKS, evaluate_in_blocks

# The most numbers in one intermediate array.
BLOCK_SIZE = 2**23
# The numbers that are sorted at a time: few enough to stay in a CPU's cache.
SORT_SIZE = 2**17
# For more outputs than this, deviations from the mean are sorted in single precision, which is
# twice as fast and still exact to a millionth of the interval's width.
MANY_OUTPUTS = 100


def working_draws(posterior: Posterior, component: int, design: np.ndarray) -> np.ndarray:
    """(draws, m): the ridges and the background of one component. Every analysis reads f here."""
    values = evaluate_in_blocks(posterior.components[component], design)
    if background := posterior.backgrounds[component]:
        background.add_to(values, design)
    return values


def score_draws(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """(draws, m, component): the standardised scores."""
    design = posterior.inputs.design(codes)
    parts = [
        posterior.transform.expected(working_draws(posterior, c, design), ridges.sigma[:, None])
        for c, ridges in enumerate(posterior.components)
    ]
    return parts[0][:, :, None] if len(parts) == 1 else np.stack(parts, axis=-1)


def to_outputs(
    posterior: Posterior, scores: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """From (..., component) to (..., output), in the user's units."""
    loadings = posterior.response.loadings
    values = (np.multiply if len(loadings) == 1 else np.matmul)(scores, loadings, out=out)
    values += posterior.response.center
    return values


def noise_sd(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """(draws, output): the sd of a new observation round f, the truncation error included."""
    response = posterior.response
    loadings, truncation = response.loadings[:, outputs], response.truncation_sd[outputs]
    unit = _output_unit(posterior, outputs)
    variance = _score_sd(posterior) ** 2 @ (loadings / unit) ** 2 + (truncation / unit) ** 2
    return unit * np.sqrt(variance)


def mean(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """(m, output)."""
    scores = np.empty((len(codes), len(posterior.components)))
    for rows, block in score_blocks(posterior, codes):
        scores[rows] = block.mean(axis=0)
    return to_outputs(posterior, scores)


def draws(
    posterior: Posterior, codes: np.ndarray, rng: np.random.Generator | None = None
) -> np.ndarray:
    """(chain, draw, m, output): draws of f or, given a generator, of new observations."""
    if rng is not None and not posterior.transform.linear:
        return _observed(posterior, draws(untransformed(posterior), codes, rng))
    truncation = posterior.response.truncation_sd
    if rng is None and len(truncation) == 1:
        # In one piece and in place, which spares a copy of the result.
        scores = score_draws(posterior, codes)
        _require_finite(scores, 0)
        return posterior.by_chain(to_outputs(posterior, scores, out=scores))
    values = np.empty((posterior.total_draws, len(codes), len(truncation)))
    for rows, block in score_blocks(posterior, codes):
        if rng is not None:
            block += _score_sd(posterior)[:, None] * rng.standard_normal(block.shape)
        to_outputs(posterior, block, out=values[:, rows])
    if rng is not None and truncation.any():
        for draw in values:
            draw += truncation * rng.standard_normal(draw.shape)
    return posterior.by_chain(values)


def moments(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """(2, m, output): the mean and sd of a new observation. Components are independent."""
    response, transform, sd = posterior.response, posterior.transform, _score_sd(posterior)[:, None]
    middle, variance = np.empty((2, len(codes), len(posterior.components)))
    for rows, working in score_blocks(untransformed(posterior), codes):
        scores = transform.expected(working, sd)
        middle[rows] = scores.mean(axis=0)
        variance[rows] = scores.var(axis=0) + transform.variance(working, sd).mean(axis=0)
    unit = _output_unit(posterior)
    spread = unit * np.sqrt(variance @ (response.loadings / unit) ** 2)
    return np.stack([to_outputs(posterior, middle), np.hypot(spread, response.truncation_sd)])


def untransformed(posterior: Posterior) -> Posterior:
    """A posterior whose scores are the working response of this one."""
    return replace(posterior, transform=Identity())


def _observed(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """From the one output of `untransformed(posterior)` to that of the posterior."""
    working = (values - posterior.response.center) / posterior.response.loadings[0]
    return to_outputs(posterior, posterior.transform.observed(working))


def check_prob(prob: Any) -> float:
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def interval(posterior: Posterior, codes: np.ndarray, prob: float, noise: bool) -> np.ndarray:
    """(2, m, output): the central interval of f or, with `noise`, of a new observation.

    The noise is a fixed set of evenly spaced normal quantiles, dealt out over copies of the draws.
    That is more accurate than random noise, and gives a row the same interval in any company.
    """
    from scipy.special import ndtri

    if noise and not posterior.transform.linear:
        return _observed(posterior, interval(untransformed(posterior), codes, prob, noise))
    total, tail = posterior.total_draws, (1 - prob) / 2
    num_outputs = len(posterior.response.center)
    wanted = max(4000 if num_outputs == 1 else 1000, min(10 / tail, 1e6))
    copies = math.ceil(wanted / total) if noise else 1
    size = copies * total
    ranks = np.argsort(np.argsort(np.arange(size) * ((math.sqrt(5) - 1) / 2) % 1))
    deviates = ndtri((ranks + 0.5) / size).reshape(total, copies).T
    bounds = np.empty((2, len(codes), num_outputs))
    for rows, block in score_blocks(posterior, codes):
        _fill_bounds(posterior, block, deviates if noise else None, tail, bounds[:, rows])
    return bounds


def _fill_bounds(
    posterior: Posterior,
    scores: np.ndarray,
    deviates: np.ndarray | None,
    tail: float,
    bounds: np.ndarray,
) -> None:
    """Write the bounds (2, rows, output) for scores (draws, rows, component), which it spoils."""
    response = posterior.response
    num_outputs, num_rows = len(response.center), scores.shape[1]
    middle = scores.mean(axis=0)
    scores -= middle
    single = num_outputs > MANY_OUTPUTS and max(scores.max(), -scores.min()) < 1e30
    dtype: Any = np.float32 if single else np.float64
    by_row = np.ascontiguousarray(scores.transpose(1, 2, 0), dtype)
    unit = _output_unit(posterior)
    loadings = np.ascontiguousarray((response.loadings / unit).T, dtype)

    size = len(scores) if deviates is None else deviates.size
    width = min(num_outputs, max(SORT_SIZE // size, 1))
    height = max(SORT_SIZE // (size * width), 1)
    span = 64 * height
    tiles = list(itertools.product(range(0, num_outputs, width), range(0, num_rows, span)))

    def fill(tile: int) -> None:
        first, top = tiles[tile]
        outputs = slice(first, first + width)
        if deviates is not None:
            sd = noise_sd(posterior, outputs) / unit[outputs]
            errors = np.ascontiguousarray(sd.T[:, None] * deviates, dtype)
        for start in range(top, min(top + span, num_rows), height):
            rows = slice(start, start + height)
            values = loadings[outputs] @ by_row[rows]
            if deviates is not None:
                values = (values[:, :, None] + errors).reshape(*values.shape[:2], size)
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
    outer, inner = values[..., [low, size - 1 - low]], values[..., [high, size - 1 - high]]
    return np.moveaxis(outer + (rank - low) * (inner - outer), -1, 0)


def _output_unit(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """A size for each output, in units of which its values and their squares stay in range."""
    response = posterior.response
    largest = np.abs(response.loadings[:, outputs]).max(axis=0)
    unit = np.maximum(largest, response.truncation_sd[outputs])
    return np.where(unit > 0, unit, 1.0)


def _score_sd(posterior: Posterior) -> np.ndarray:
    sigma = np.stack([component.sigma for component in posterior.components], axis=-1)
    return sigma * posterior.response.held_out_sd


def score_blocks(posterior: Posterior, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """`score_draws` for one block of rows after another, checked for overflow."""
    fitting = 2 * BLOCK_SIZE // (posterior.total_draws * len(posterior.components))
    unit = ROW_BLOCKS[fitting >= ROW_BLOCKS[1]]
    height = max(min(fitting // unit, 4), 1) * unit
    for start in range(0, len(codes), height):
        rows = slice(start, start + height)
        block = score_draws(posterior, codes[rows])
        _require_finite(block, start)
        yield rows, block


def _require_finite(values: np.ndarray, first_row: int) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(values.sum(axis=0)).all(axis=-1)
    if not finite.all():
        raise DataError(
            f"Row {first_row + np.argmin(finite)} of X lies so far from the training data that its "
            "prediction overflows. Check the row's values and units."
        )
