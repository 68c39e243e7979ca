"""Draws of the ridges at new inputs."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.boxes import MAX_EDGES, inside
from bppr_jax.model.draw import Draw, join_draws, pad_axis
from bppr_jax.model.numerics.smallmath import combine
from bppr_jax.model.problem import BOX, round_up
from bppr_jax.model.spline import ridge_function
from bppr_jax.posterior.function.blocks import row_blocks, values_or_slopes
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored

# Blocks of draws × rows that stay in a CPU's cache. Few shapes mean few compilations.
DRAW_BLOCK = 20
ROW_BLOCKS = (64, 1024, 4096)
# Up to this many design columns, the projection is fused with the ridge function.
NARROW = 12
# So many draws at a time are made from the basis functions that they share.
SHARING_BLOCK = 50


def evaluate(
    draws: Draw, design: Float[Array, "m p"], num_slots: Array | None = None, boxes: bool = True
) -> Float[Array, "draws m"]:
    """The standardised score under each draw; pure JAX, and differentiable unless given
    `num_slots`, which skips the later slots. It is quicker if told that there are no `boxes`."""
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
        if boxes and len(x):
            edges = range(min(knots.shape[-1], inputs.shape[-1], MAX_EDGES))
            held, places, steepness = inputs[slot], knots[slot], weights[slot]
            box = inside((x[held[:, i]], places[:, i, None], steepness[:, i, None]) for i in edges)
            u = jnp.where(kind[slot][:, None] == BOX, box, u)
        return total + jax.tree.map(lambda array: array[slot][:, None], functions)(u)

    total = draws.intercept[:, None] + jnp.zeros(len(design), design.dtype)
    return lax.fori_loop(0, len(kind) if num_slots is None else num_slots, add_slot, total)


@functools.partial(stored, static=1)
def _evaluate_block(boxes: bool, draws: Draw, block: Array, num_slots: Array) -> Array:
    return values_or_slopes(evaluate)(draws, block, num_slots, boxes)


def has_boxes(draws: Draw) -> np.ndarray:
    """For each draw."""
    return np.any((draws.kind == BOX) & (draws.size > 0), axis=-1)


def evaluate_in_blocks(draws: Draw, design: np.ndarray) -> np.ndarray:
    """`evaluate` in float64, for any rows that `row_blocks` takes."""
    num_basis, active = draws.coefficients.shape[-1], np.asarray(draws.size) > 0
    new = _new_ridges(draws) & active
    if design.shape[-2] > ROW_BLOCKS[0] and num_basis * new.sum() < min(len(new), active.sum() / 2):
        return _from_shared_basis(draws, new, design)
    return _draw_by_draw(draws, design)


def trimmed(draws: Draw) -> Draw:
    """Without the places for inputs that no ridge uses: the arrays are compiled into callers."""
    used = max(int(draws.size.max(initial=0)), 1)
    return draws._replace(inputs=draws.inputs[..., :used], weights=draws.weights[..., :used])


def stacked_ridges(components: Sequence[Draw]) -> Draw:
    """Leading axes: draw, component."""
    joined = trimmed(join_draws(components))
    return jax.tree.map(lambda array: np.stack(np.split(array, len(components)), axis=1), joined)


def _new_ridges(draws: Draw) -> np.ndarray:
    """Where a slot's ridge differs from that of the draw before, in more than its coefficients."""
    new = np.ones(draws.size.shape, bool)
    parts = (np.atleast_3d(a) for a in (draws.size, draws.inputs, draws.weights, draws.knots))
    new[1:] = np.any([np.any(part[1:] != part[:-1], axis=2) for part in parts], axis=0)
    return new


def _from_shared_basis(draws: Draw, new: np.ndarray, design: np.ndarray) -> np.ndarray:
    """A chain that is hardly thinned keeps its ridges, whose basis is then evaluated once."""
    size, total = draws.coefficients.shape[-1], int(new.sum())
    # A draw for each basis function, and a last one that is constant.
    alone = Draw._make(
        pad_axis(np.repeat(a[new], size, axis=0)[:, None], 0, total * size + 1)
        if a.ndim > 1
        else 1.0 * (np.arange(total * size + 1) == total * size)
        for a in draws
    )
    alone.coefficients[:-1, 0] = np.tile(np.eye(size), (total, 1))
    basis = _draw_by_draw(alone, design)
    numbers = np.maximum.accumulate(np.cumsum(new).reshape(new.shape) * new, axis=0) - 1
    result = np.empty((len(new), design.shape[-2]))

    def fill(first: int) -> None:
        span = slice(first, first + SHARING_BLOCK)
        draw, slot = np.nonzero(draws.size[span])
        used, place = np.unique(numbers[span][draw, slot], return_inverse=True)
        weights = np.zeros((len(result[span]), len(used), size))
        weights[draw, place] = draws.coefficients[span][draw, slot]
        weights = np.column_stack([weights.reshape(len(weights), -1), draws.intercept[span]])
        with np.errstate(over="ignore", invalid="ignore"):
            functions = np.append(size * used[:, None] + np.arange(size), -1)
            np.matmul(weights, basis[functions], out=result[span])

    with one_blas_thread():
        in_threads(fill, range(0, len(new), SHARING_BLOCK))
    return result


def _draw_by_draw(draws: Draw, design: np.ndarray) -> np.ndarray:
    count, rows = len(draws.sigma), design.shape[-2]
    slots = round_up(draws.size.shape[1], 32, steps=1)
    result = np.empty((count, rows))
    blocks = row_blocks(design, ROW_BLOCKS, round_up(design.shape[-1], 8, steps=2))
    # A block costs as much as its largest draw, so draws of like size go together.
    sizes, boxed = np.sum(np.asarray(draws.size) > 0, axis=1), has_boxes(draws)
    order = np.lexsort((-sizes, boxed))

    def fill(first: int) -> None:
        index = order[first : first + DRAW_BLOCK]
        block = Draw._make(_padded(array[index], (DRAW_BLOCK, slots)) for array in draws)
        used, boxes = np.int32(sizes[index].max()), bool(boxed[index].any())
        pending = [(span, _evaluate_block(boxes, block, x, used)) for span, x in blocks]
        for span, values in pending:
            result[index, span] = np.asarray(values)[: len(index), : span.stop - span.start]

    in_threads(fill, range(0, count, DRAW_BLOCK))
    return result


def _padded(array: Array | np.ndarray, leading: tuple[int, int]) -> np.ndarray:
    result = np.zeros((*leading[: array.ndim], *array.shape[2:]), array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
