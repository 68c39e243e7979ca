"""Every function that has a second form, for one of two special ways of compiling the sampler.

Each decorated function is the plain form, and says what both forms compute. The private function
before it is the second form, which gives the same result up to rounding. A second form must save
at least 3% of a step; docs/architecture.md lists what each one saves.

Vectorized chains take their steps together under `vmap`, as on a GPU, where the best form launches
the fewest kernels. As one function, XLA compiles a CPU's whole loop over steps into a single piece
of machine code, which allows no sort, no scatter and no call of a library.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from bppr_jax.model.numerics import reductions
from bppr_jax.model.numerics.reductions import Moments, from_keys, to_keys
from bppr_jax.model.numerics.tracing import MAX_TILE, when_one_function, when_vectorized
from bppr_jax.model.padding import ceil_divide

# A function from ranks, counted from zero, to the values that have those ranks.
RankLookup = Callable[[Array], Array]

# A sum of up to this many terms is written out, since a reduction takes a GPU kernel of its own.
MAX_UNROLLED_SUM = 20
# Up to this size, an elimination is written out number by number.
MAX_UNROLLED_MATRIX = 5
# Each panel of a triangular matrix spares a product some zeros, but costs one more operation.
PANEL_ROWS, MAX_PANELS = 64, 8


# Forms for vectorized chains.


def _sum_term_by_term(values: Array) -> Array:
    """Write a short sum out as additions, which XLA fuses with their neighbours."""
    if values.shape[-1] > MAX_UNROLLED_SUM:
        return jnp.sum(values, axis=-1)
    return sum(jnp.unstack(values, axis=-1), jnp.int32(0))


@when_vectorized(_sum_term_by_term)
def short_sum(values: Array) -> Array:
    """Return the sum along the last axis, which is usually short."""
    return jnp.sum(values, axis=-1)


@custom_vmap
def _gather(array: Array, index: Array) -> Array:
    """Index an array, with the rule below for doing so under `vmap`."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


@_gather.def_vmap
def _gather_for_batch(
    batch_size: int, is_batched: list[bool], array: Array, index: Array
) -> tuple[Array, bool]:
    """Lay the chains' arrays end to end, so that no kernel has to pair an index with its chain."""
    array_is_batched, index_is_batched = is_batched
    if array_is_batched:
        if not index_is_batched:
            index = jnp.broadcast_to(index, (batch_size, *index.shape))
        chain, length = lax.broadcasted_iota(index.dtype, index.shape, 0), array.shape[1]
        index = chain * length + jnp.clip(index, 0, length - 1)
        array = array.reshape(-1, *array.shape[2:])
    return _gather(array, index), True


@when_vectorized(_gather)
def entry(array: Array, index: Array) -> Array:
    """Return array[index]. An index that is negative or too large gives an arbitrary entry."""
    return jnp.asarray(array)[index]


def _moments_as_one_sum(basis: Array, ones: Array, y: Array) -> Moments:
    """Compute all the moments in a single reduction."""
    # `factors` is the basis with `ones` and y as two more rows. Stacking them would take a kernel.
    extra_row = np.arange(len(basis) + 2)[:, None] - len(basis)
    padded = jnp.pad(basis, ((0, 2), (0, 0)))
    factors = jnp.where(extra_row < 0, padded, jnp.where(extra_row == 0, ones, y))
    sums = lax.optimization_barrier(jnp.sum(basis[:, None] * factors, axis=-1))
    return Moments(first=sums[:, -2], second=sums[:, :-2], response=sums[:, -1])


@when_vectorized(_moments_as_one_sum)
def moments(basis: Float[Array, "K n"], ones: Float[Array, " n"], y: Float[Array, " n"]) -> Moments:
    """Return the inner products of a basis with the intercept's column, with itself and with y."""
    if len(basis) > reductions.MAX_SINGLE_PASS:
        return Moments(basis @ ones, product(basis, basis.T), basis @ y)
    return reductions.single_pass_moments(basis, ones, y)


def _combine_one_by_one(weights: Array, rows: Array) -> Array:
    """Add the weighted rows one at a time, which suits a CPU."""
    result = weights[:, :1] * rows[0]
    for k in range(1, len(rows)):
        result += weights[:, k : k + 1] * rows[k]
    return result


def _combine_as_one_sum(weights: Array, rows: Array) -> Array:
    """Add the weighted rows in one reduction. A GPU might otherwise copy each row alone."""
    return jnp.sum(weights[:, :, None] * rows, axis=1)


@when_vectorized(
    partial(lax.platform_dependent, cpu=_combine_one_by_one, default=_combine_as_one_sum)
)
def combine_rows(weights: Float[Array, "i k"], rows: Float[Array, "k m"]) -> Float[Array, "i m"]:
    """Return weights @ rows for a small k, as elementwise operations that XLA can fuse."""
    return _combine_one_by_one(weights, rows)


def _unrolled_inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """Eliminate number by number, in one kernel. A larger matrix is split into halves."""
    size = len(matrix)
    if size > MAX_UNROLLED_MATRIX:
        return _inverse_cholesky_by_halves(matrix)
    upper = [[matrix[i, j] for j in range(size)] for i in range(size)]
    lower: list[list[Any]] = np.eye(size).tolist()
    for k, i in itertools.combinations(range(size), 2):
        ratio = upper[i][k] / upper[k][k]
        for j in range(k + 1, size):
            upper[i][j] -= ratio * upper[k][j]
        for j in range(k + 1):
            lower[i][j] -= ratio * lower[k][j]
    pivots = [upper[i][i] for i in range(size)]
    entries = [value / jnp.sqrt(pivots[i]) for i in range(size) for value in lower[i]]
    packed = lax.optimization_barrier(jnp.stack(entries + pivots))
    return packed[:-size].reshape(size, size), packed[-size:]


def _inverse_cholesky_by_halves(matrix: Array) -> tuple[Array, Array]:
    """Factorise the top left block, and then its Schur complement."""

    def times_transpose(a: Array, b: Array) -> Array:
        return short_sum(a[:, None, :] * b[None, :, :])

    half = len(matrix) // 2
    top, top_pivots = _unrolled_inverse_cholesky(matrix[:half, :half])
    cross = lax.optimization_barrier(times_transpose(matrix[half:, :half], top))
    schur_complement = matrix[half:, half:] - times_transpose(cross, cross)
    bottom, bottom_pivots = _unrolled_inverse_cholesky(schur_complement)
    corner = -times_transpose(bottom, times_transpose(top.T, cross))
    whole = jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])
    return lax.optimization_barrier(whole), jnp.concatenate([top_pivots, bottom_pivots])


@when_vectorized(_unrolled_inverse_cholesky)
def inverse_cholesky(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Return L⁻¹ for a small matrix LL', and the pivots, which are the squares of L's diagonal.

    If the matrix is singular, some pivot is not positive. At this size, Gaussian elimination in
    JAX is quicker than a call of LAPACK.
    """
    size = len(matrix)
    row = jnp.arange(size)[:, None]

    def eliminate(k: Array, augmented: Array) -> Array:
        ratios = jnp.where(row > k, augmented[:, k, None] / augmented[k, k], 0.0)
        return augmented - ratios * augmented[k]

    # If the loop were unrolled, XLA would fuse it into an expression of exponential size.
    augmented = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    augmented = lax.fori_loop(0, size - 1, eliminate, augmented)
    pivots = jnp.sum(augmented[:, :size] * jnp.eye(size), axis=1)
    return augmented[:, size:] / jnp.sqrt(pivots)[:, None], pivots


def _orthonormalise_dividing_last(rows: Array) -> tuple[Array, Array]:
    """Divide every entry, which XLA fuses, where dividing k numbers first would take a kernel."""
    index = np.arange(len(rows))[:, None]
    for k in range(len(rows) - 1):
        products = jnp.sum(rows * rows[k], axis=1)
        rows -= jnp.where(index > k, products[:, None] * rows[k] / products[k], 0.0)
    lengths = lax.optimization_barrier(jnp.sqrt(jnp.sum(rows * rows, axis=1)))
    return rows / lengths[:, None], lengths**2


@when_vectorized(_orthonormalise_dividing_last)
def orthonormalise(rows: Float[Array, "k m"]) -> tuple[Float[Array, "k m"], Float[Array, " k"]]:
    """Return orthonormal rows with the same span, by the modified Gram–Schmidt process.

    The second result is their squared lengths before scaling: the pivots of rows @ rows.T.
    """
    index = jnp.arange(len(rows))
    for k in range(len(rows) - 1):
        products = rows @ rows[k]
        rows -= jnp.where(index > k, products / products[k], 0.0)[:, None] * rows[k]
    pivots = jnp.sum(rows * rows, axis=1)
    return rows / jnp.sqrt(pivots)[:, None], pivots


def _one_panel(size: int) -> int:
    """Keep the matrix whole, since each further panel would cost a GPU more kernels."""
    return size


@when_vectorized(_one_panel)
def panel_width(size: int) -> int:
    """Return the width of the panels in which to keep a triangular matrix of this size."""
    if size <= 2 * PANEL_ROWS:
        return size
    return PANEL_ROWS * ceil_divide(size, PANEL_ROWS * MAX_PANELS)


# Forms for a loop that is compiled as one function.


def _product_by_tiles(a: Array, b: Array) -> Array:
    """Sum the products of small tiles, for which XLA generates code and calls no library.

    A call of a library could not be part of a loop that is compiled as one function.
    """
    if len(b) <= MAX_TILE:
        return a @ b
    tile = math.gcd(len(b), MAX_TILE)
    a_tiles, b_tiles = a.reshape(len(a), -1, tile), b.reshape(-1, tile, b.shape[1])
    return jnp.einsum("ktm,tmd->tkd", a_tiles, b_tiles).sum(axis=0)


@when_one_function(_product_by_tiles)
def product(a: Float[Array, "k n"], b: Float[Array, "n d"]) -> Float[Array, "k d"]:
    """Return a @ b. It is quick when n is a multiple of 64, as the padded training rows are."""
    return a @ b


def _order_statistics_by_comparing(values: Array) -> RankLookup:
    """Rank the values by comparing every pair, in place of a sort."""
    keys, lowest_key = to_keys(values), jnp.iinfo(jnp.int64).min
    num_below = lax.optimization_barrier(jnp.sum(keys < keys[:, None], axis=1))

    def look_up(wanted: Array) -> Array:
        return from_keys(jnp.max(jnp.where(num_below <= wanted[:, None], keys, lowest_key), axis=1))

    return look_up


@when_one_function(_order_statistics_by_comparing)
def order_statistics(values: Float[Array, " n"]) -> RankLookup:
    """Return a function from ranks, counted from zero, to the values that have those ranks."""
    keys = lax.sort(to_keys(values), is_stable=False)
    return lambda ranks: from_keys(entry(keys, ranks))


def _top_indices_by_comparing(values: Array, count: int) -> Array:
    """Find the largest values by comparing every pair, in place of a sort."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    is_ahead = jnp.where(
        values == values[:, None], index < index[:, None], values > values[:, None]
    )
    rank = jnp.sum(is_ahead, axis=1, dtype=jnp.int32)
    return jnp.sum((rank == index[:count, None]) * index, axis=1, dtype=jnp.int32)


@when_one_function(_top_indices_by_comparing)
def top_indices(values: Float[Array, " p"], count: int) -> Int[Array, " count"]:
    """Return the indices of the largest values, in falling order. Ties go to the earlier index."""
    return lax.top_k(values, count)[1]
