"""Vecchia's approximation: each row is conditioned on its nearest earlier rows, not on them all.

Time and memory are linear in n. With as many neighbours as rows, it is exact. Neighbours alone
understate how well a smooth GP fits, and ridges then take on what the GP would do far better. So
the first rows, which are a fair sample of the data, are conditioned on all the rows before them.
We call these the dense rows.

The result is a sparse whitening matrix W, where W'W approximates the inverse covariance of GP plus
noise, over the noise variance. Calling a whitening multiplies vectors by W, and `transposed`
multiplies them by W'.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.gp.block_diagonal import split_into_blocks
from bppr_jax.model.gp.exact import ExactSolver, TriangularWhitening
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import inverse_factor
from bppr_jax.model.numerics.reductions import sum_each

# This many rows are handled at a time, which bounds the memory.
BATCH_SIZE = 64


class SparseWhitening(NamedTuple):
    """W, kept as the nonzero entries of each of its rows."""

    indices: Int[Array, "n m+1"]  # each row's m neighbours, and then the row itself
    values: Float[Array, "n m+1"]

    def __call__(self, columns: Array) -> Array:
        gathered = (vector.at[self.indices].get(mode="promise_in_bounds") for vector in columns)
        summands = [entries * self.values for entries in gathered]
        # On a CPU, one reduction of all the vectors is five times as quick as a plain sum.
        return jnp.stack(sum_each(summands, axis=1))

    def transposed(self, columns: Array) -> Array:
        def multiply(vector: Array) -> Array:
            return jnp.zeros_like(vector).at[self.indices].add(vector[:, None] * self.values)

        return lax.map(multiply, columns)


class PartlyDenseWhitening(NamedTuple):
    """W, whose first rows are dense and whose other rows are sparse."""

    dense: TriangularWhitening
    sparse: SparseWhitening  # its values are zero in the dense rows

    def __call__(self, columns: Array) -> Array:
        size = self.dense.num_rows
        return jnp.hstack([self.dense(columns[:, :size]), self.sparse(columns)[:, size:]])

    def transposed(self, columns: Array) -> Array:
        size = self.dense.num_rows
        from_dense_rows = self.dense.transposed(columns[:, :size])
        return self.sparse.transposed(columns).at[:, :size].add(from_dense_rows)


class VecchiaSolver(NamedTuple):
    """A solver with the methods of `ExactSolver`, for many rows."""

    dense: ExactSolver | None
    sparse: SparseWhitening
    sqrt_weights: Float[Array, " n"]  # zero in the dense rows

    @classmethod
    def factorise(
        cls,
        kernel: Kernel,
        x: Array,
        sqrt_weights: Array,
        num_neighbours: int,
        max_block_rows: int,
        num_dense_rows: int,
    ) -> "VecchiaSolver":
        """Find each row's neighbours, within a block of nearby rows, and condition it on them."""

        def row_of_whitening(indices: Array) -> Array:
            """Return the coefficients of the last row's standardised error, given the others."""
            row = indices[-1]
            is_earlier_or_self = jnp.append(indices[:-1] < row, True)
            local_weights = is_earlier_or_self * (sqrt_weights[row] > 0) * sqrt_weights[indices]
            covariance = kernel.covariance(x[indices], local_weights)
            return inverse_factor(covariance)[:, -1] * local_weights

        indices = _earlier_neighbours(kernel, x, num_neighbours, max_block_rows)
        values = lax.map(row_of_whitening, indices, batch_size=math.gcd(len(x), BATCH_SIZE))
        first = slice(num_dense_rows)
        dense = None
        if num_dense_rows:
            dense = ExactSolver.factorise(kernel, x[first], sqrt_weights[first])
        sparse = SparseWhitening(indices, values.at[first].set(0))
        return cls(dense, sparse, sqrt_weights.at[first].set(0))

    def log_det(self) -> Array:
        is_sparse_row = self.sqrt_weights > 0
        diagonal = jnp.where(is_sparse_row, self.sparse.values[:, -1] / self.sqrt_weights, 1.0)
        of_dense_rows = self.dense.log_det() if self.dense else 0
        return of_dense_rows - 2 * jnp.sum(jnp.log(diagonal))

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        whitened = lax.map(lambda vector: self.sparse(vector[None])[0], columns)
        solved = self.sparse.transposed(whitened)
        if not self.dense:
            return solved
        size = len(self.dense.sqrt_weights)
        return solved.at[:, :size].add(self.dense.solve(columns[:, :size]))

    def whitening(self) -> PartlyDenseWhitening | SparseWhitening:
        if not self.dense:
            return self.sparse
        return PartlyDenseWhitening(self.dense.whitening(), self.sparse)


def nearest(distances: Array, count: int) -> Array:
    """Return the indices of the `count` smallest distances along the last axis."""
    # XLA's search is quick only in single precision.
    return lax.top_k(-distances.astype(jnp.float32), count)[1]


def _earlier_neighbours(
    kernel: Kernel, x: Array, count: int, max_block_rows: int
) -> Int[Array, "n count+1"]:
    """Return each row's nearest earlier rows within its block, followed by the row itself.

    Where too few rows are earlier, later ones fill the list, and the caller must ignore them.
    """

    def search_block(block: Array) -> Array:
        points = x[block]

        def search_row(row: Array) -> Array:
            distances = kernel.squared_distances(x[row][None], points)[0]
            neighbours = block[nearest(jnp.where(block < row, distances, jnp.inf), count)]
            return jnp.append(neighbours, row)

        return lax.map(search_row, block, batch_size=math.gcd(len(block), BATCH_SIZE))

    blocks = split_into_blocks(kernel.scaled(x), max_block_rows)
    by_block = lax.map(search_block, blocks).reshape(len(x), -1)
    return jnp.zeros_like(by_block).at[blocks.ravel()].set(by_block, unique_indices=True)
