"""Evaluate draws of f at new inputs: the one path that every prediction takes."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.engine.devices import count_threads, lane_mesh
from bppr_jax.mcmc.gibbs import Draw
from bppr_jax.model.problem import CONTINUOUS, DUMMY, round_up
from bppr_jax.model.smallmath import combine, positive

# Blocks of draws × rows that stay in a CPU's cache. Few shapes mean few compilations.
DRAW_BLOCK = 20
ROW_BLOCKS = (64, 1024, 4096)
# Up to this many design columns, the projection is fused with the ridge function.
NARROW = 12


class Powers(NamedTuple):
    """coefficients · ridge_basis(u), with like terms gathered so that no row costs a division:

    line v + tail (u - v) + hinge (u - t₀)₊ + Σ cubics (v - tₖ)₊³, where v = min(u, end).
    """

    end: Float[Array, "*slots"]
    line: Float[Array, "*slots"]
    tail: Float[Array, "*slots"]
    hinge: Float[Array, "*slots"]
    cubics: Float[Array, "*slots K"]
    knots: Float[Array, "*slots K+2"]


def _powers(kind: Array, knots: Array, coefficients: Array) -> Powers:
    spline = kind == CONTINUOUS
    knots = jnp.where(spline[..., None], knots, jnp.arange(knots.shape[-1], dtype=knots.dtype))
    line = jnp.where(spline, 0.0, coefficients[..., 0])
    coefficients = jnp.where(spline[..., None], coefficients, 0.0)
    inner = knots[..., 1:-1]
    slopes = coefficients[..., 1:] / (3 * jnp.diff(inner))
    edge = jnp.zeros_like(inner[..., :1])
    return Powers(
        end=jnp.where(spline, knots[..., -1], jnp.where(kind == DUMMY, 1.0, jnp.inf)),
        line=line,
        tail=jnp.sum(coefficients[..., 1:], axis=-1),
        hinge=coefficients[..., 0],
        cubics=jnp.diff(slopes, prepend=edge, append=edge) / (knots[..., -1:] - inner),
        knots=knots,
    )


def _ridge_values(u: Float[Array, " m"], ridge: Powers) -> Float[Array, " m"]:
    v = jnp.where(u > ridge.end, ridge.end, u)
    values = ridge.line * v + ridge.tail * (u - v) + ridge.hinge * positive(u - ridge.knots[0])
    for k in range(len(ridge.cubics)):
        values += ridge.cubics[k] * positive(v - ridge.knots[k + 1]) ** 3
    return values


def evaluate(
    draws: Draw, design: Float[Array, "m p"], num_slots: Array | None = None
) -> Float[Array, "draws m"]:
    """The standardised score under each draw; pure JAX, and differentiable unless given
    `num_slots`, which skips the later slots."""
    x = design.T
    kind, inputs, weights, knots, coefficients = (
        jnp.swapaxes(array, 0, 1)
        for array in (draws.kind, draws.inputs, draws.weights, draws.knots, draws.coefficients)
    )

    def dense(inputs: Array, weights: Array) -> Array:
        return jnp.sum((inputs[..., None] == jnp.arange(len(x))) * weights[..., None], axis=-2)

    # What is computed outside the loop cannot be fused into it, and so repeated for every row.
    powers = _powers(kind, knots, coefficients)
    directions = dense(inputs, weights) if 0 < len(x) <= NARROW else None

    def add_slot(slot: Array, total: Array) -> Array:
        if directions is None:
            u = jnp.matmul(dense(inputs[slot], weights[slot]), x, precision="highest")
        else:
            u = combine(directions[slot], x)
        return total + jax.vmap(_ridge_values)(u, Powers(*(array[slot] for array in powers)))

    total = draws.intercept[:, None] + jnp.zeros(len(design), design.dtype)
    return lax.fori_loop(0, len(kind) if num_slots is None else num_slots, add_slot, total)


_evaluate_block = jax.jit(evaluate)


def evaluate_in_blocks(draws: Draw, design: np.ndarray) -> np.ndarray:
    """`evaluate` for host arrays of any size, in float64. Only the result grows with them."""
    count, rows = len(draws.sigma), len(design)
    width = round_up(design.shape[1], 8, steps=2)
    slots = round_up(draws.size.shape[1], 32, steps=1)
    result = np.empty((count, rows))
    device = jax.config.jax_default_device
    with jax.enable_x64(True):
        row_blocks = [
            (span, jax.device_put(_padded(design[span], (span.stop - span.start, width))))
            for span in _row_spans(rows)
        ]
    # A block costs as much as its largest draw, so draws of like size go together.
    sizes = np.sum(np.asarray(draws.size) > 0, axis=1)
    order = np.argsort(-sizes, kind="stable")

    def fill(first: int) -> None:
        index = order[first : first + DRAW_BLOCK]
        block = Draw._make(_padded(array[index], (DRAW_BLOCK, slots)) for array in draws)
        used = np.int32(sizes[index[0]])
        # JAX's settings belong to a thread.
        with jax.enable_x64(True), jax.default_device(device):
            pending = [(span, _evaluate_block(block, x, used)) for span, x in row_blocks]
        for span, values in pending:
            result[index, span] = np.asarray(values)[: len(index), : rows - span.start]

    in_threads(fill, range(0, count, DRAW_BLOCK))
    return result


def in_threads(work: Callable[[int], None], items: Sequence[int]) -> None:
    """Share the items among the cores."""
    with ThreadPoolExecutor(count_threads(lane_mesh())) as pool:
        list(pool.map(work, items))


def _row_spans(rows: int) -> Iterator[slice]:
    """Blocks that cover the rows: large ones, which cost least for each row, while they fit."""
    small, medium, large = ROW_BLOCKS
    start = 0
    while (left := rows - start) > 0:
        height = large if left > large - medium else medium if left > 4 * small else small
        yield slice(start, start + height)
        start += height


def _padded(array: Array | np.ndarray, leading: tuple[int, int]) -> np.ndarray:
    result = np.zeros((*leading[: array.ndim], *array.shape[2:]), array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
