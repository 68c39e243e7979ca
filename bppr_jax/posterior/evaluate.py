"""Evaluate draws of f at new inputs: the one path that every prediction takes."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.cores import in_threads
from bppr_jax.model.draw import Draw
from bppr_jax.model.numerics.smallmath import combine
from bppr_jax.model.problem import round_up
from bppr_jax.model.spline import ridge_function

# Blocks of draws × rows that stay in a CPU's cache. Few shapes mean few compilations.
DRAW_BLOCK = 20
ROW_BLOCKS = (64, 1024, 4096)
# Up to this many design columns, the projection is fused with the ridge function.
NARROW = 12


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
    functions = ridge_function(kind, knots, coefficients)
    directions = dense(inputs, weights) if 0 < len(x) <= NARROW else None

    def add_slot(slot: Array, total: Array) -> Array:
        if directions is None:
            u = jnp.matmul(dense(inputs[slot], weights[slot]), x, precision="highest")
        else:
            u = combine(directions[slot], x)
        return total + jax.tree.map(lambda array: array[slot][:, None], functions)(u)

    total = draws.intercept[:, None] + jnp.zeros(len(design), design.dtype)
    return lax.fori_loop(0, len(kind) if num_slots is None else num_slots, add_slot, total)


_evaluate_block = jax.jit(evaluate)


def evaluate_in_blocks(draws: Draw, design: np.ndarray) -> np.ndarray:
    """`evaluate` for host arrays of any size, in float64. Only the result grows with them."""
    count, rows = len(draws.sigma), len(design)
    width = round_up(design.shape[1], 8, steps=2)
    slots = round_up(draws.size.shape[1], 32, steps=1)
    result = np.empty((count, rows))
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
        pending = [(span, _evaluate_block(block, x, used)) for span, x in row_blocks]
        for span, values in pending:
            result[index, span] = np.asarray(values)[: len(index), : rows - span.start]

    in_threads(fill, range(0, count, DRAW_BLOCK))
    return result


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
