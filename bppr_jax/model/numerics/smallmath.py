"""Linear algebra on K rows, by hand: at this size a LAPACK call costs more than its arithmetic."""

import itertools
import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.numerics.lockstep import MAX_TERMS, entry, in_lockstep, total

# Up to this size, lanes in lockstep write out an elimination number by number.
MAX_UNROLLED = 5


def positive(value: Array) -> Array:
    """max(value, 0), in a form that takes half the instructions of `jnp.maximum`."""
    return jnp.where(value < 0, 0.0, value)


@in_lockstep(jnp.minimum)
def at_most(value: Array, bound: Array) -> Array:
    """Likewise for min(value, bound)."""
    return jnp.where(value > bound, bound, value)


def _log_of_product(values: Array) -> Array:
    # Of more factors, the product might overflow.
    starts = range(0, len(values), MAX_UNROLLED)
    groups = [jnp.unstack(values[start : start + MAX_UNROLLED]) for start in starts]
    return sum((jnp.log(math.prod(group)) for group in groups), jnp.zeros(()))


@in_lockstep(_log_of_product)
def log_product(values: Float[Array, " k"]) -> Float[Array, ""]:
    """Of positive values."""
    return jnp.sum(jnp.log(values))


def _inner_in_one_kernel(a: Array, b: Array) -> Array:
    sums = total(a[:, None, :] * b[None, :, :])
    # Without the barrier, each slice that is taken of the result becomes a reduction of its own.
    return lax.optimization_barrier(sums) if a.shape[1] > MAX_TERMS else sums


@in_lockstep(_inner_in_one_kernel)
def inner(a: Float[Array, "i m"], b: Float[Array, "j m"]) -> Float[Array, "i j"]:
    """a b', in a form that XLA fuses with its neighbours."""
    return jnp.sum(a[:, None, :] * b[None, :, :], axis=-1)


def _combine_by_rows(weights: Array, rows: Array) -> Array:
    result = weights[:, :1] * rows[0]
    for k in range(1, len(rows)):
        result += weights[:, k : k + 1] * rows[k]
    return result


def _combine_by_sum(weights: Array, rows: Array) -> Array:
    """A GPU may copy each of the rows in a kernel of its own. But a CPU is slow at this sum."""
    return jnp.sum(weights[:, :, None] * rows, axis=1)


@in_lockstep(partial(lax.platform_dependent, cpu=_combine_by_rows, default=_combine_by_sum))
def combine(weights: Float[Array, "i k"], rows: Float[Array, "k m"]) -> Float[Array, "i m"]:
    """weights @ rows, as one elementwise operation."""
    return _combine_by_rows(weights, rows)


def mask_in(array: Array, block: Array, slot: Array) -> Array:
    """`put_block` as an elementwise operation. A slot out of range leaves the array as it is."""
    own = np.arange(len(array), dtype=np.int32) // len(block) == slot
    copies = jnp.tile(block, (len(array) // len(block), *[1] * (array.ndim - 1)))
    return jnp.where(jnp.expand_dims(own, range(1, array.ndim)), copies, array)


@in_lockstep(mask_in)
def put_block(array: Array, block: Array, slot: Array) -> Array:
    """The array with block number `slot` of its rows replaced."""
    return lax.dynamic_update_slice_in_dim(array, block, slot * len(block), axis=0)


@in_lockstep(lambda array, size, slot: entry(array.reshape(-1, size, array.shape[1]), slot))
def get_block(array: Array, size: int, slot: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, slot * size, size)


def _whiten_by_numbers(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    if size > MAX_UNROLLED:
        return _whiten_by_halves(matrix)
    work = [[matrix[i, j] for j in range(size)] for i in range(size)]
    lower: list[list[Any]] = np.eye(size).tolist()
    for k, i in itertools.combinations(range(size), 2):
        ratio = work[i][k] / work[k][k]
        for j in range(k + 1, size):
            work[i][j] -= ratio * work[k][j]
        for j in range(k + 1):
            lower[i][j] -= ratio * lower[k][j]
    pivots = [work[i][i] for i in range(size)]
    root = [value / jnp.sqrt(pivots[i]) for i in range(size) for value in lower[i]]
    both = lax.optimization_barrier(jnp.stack(root + pivots))
    return both[:-size].reshape(size, size), both[-size:]


def _whiten_by_halves(matrix: Array) -> tuple[Array, Array]:
    half = len(matrix) // 2
    first, pivots = _whiten_by_numbers(matrix[:half, :half])
    cross = lax.optimization_barrier(inner(matrix[half:, :half], first))
    second, more = _whiten_by_numbers(matrix[half:, half:] - inner(cross, cross))
    corner = -inner(second, inner(first.T, cross))
    root = jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])
    return lax.optimization_barrier(root), jnp.concatenate([pivots, more])


@in_lockstep(_whiten_by_numbers)
def whiten(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The inverse Cholesky factor of a matrix, and its pivots (not all positive if singular)."""
    size = len(matrix)
    index = jnp.arange(size)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        return work - jnp.where(index > k, work[:, k, None] / work[k, k], 0.0) * work[k]

    # Unrolled, the steps would be fused into one expression whose size is exponential in K.
    work = lax.fori_loop(0, size - 1, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))
    pivots = jnp.sum(work[:, :size] * jnp.eye(size), axis=1)
    return work[:, size:] / jnp.sqrt(pivots)[:, None], pivots


def _orthonormalise_dividing_late(rows: Array) -> tuple[Array, Array]:
    """A division of K numbers would be a kernel of its own, where one of every entry is fused."""
    index = np.arange(len(rows))[:, None]
    for k in range(len(rows) - 1):
        overlap = jnp.sum(rows * rows[k], axis=1)
        rows -= jnp.where(index > k, overlap[:, None] * rows[k] / overlap[k], 0.0)
    lengths = lax.optimization_barrier(jnp.sqrt(jnp.sum(rows * rows, axis=1)))
    return rows / lengths[:, None], lengths**2


@in_lockstep(_orthonormalise_dividing_late)
def orthonormalise(rows: Float[Array, "k m"]) -> tuple[Float[Array, "k m"], Float[Array, " k"]]:
    """Modified Gram–Schmidt: orthonormal rows of the same span, and the pivots of rows rows'."""
    index = jnp.arange(len(rows))
    for k in range(len(rows) - 1):
        overlap = rows @ rows[k]
        rows -= jnp.where(index > k, overlap / overlap[k], 0.0)[:, None] * rows[k]
    pivots = jnp.sum(rows * rows, axis=1)
    return rows / jnp.sqrt(pivots)[:, None], pivots
