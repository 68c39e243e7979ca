"""Vecchia's solver: each row is conditioned on its nearest earlier rows, not on all of them.

Time and memory are linear in n. With as many neighbours as rows, it is exact.
"""

import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.numerics.dense import inverse_root
from bppr_jax.model.numerics.lockstep import entry, in_lockstep

# The rows that are handled at a time.
BATCH = 64


class Sparse(NamedTuple):
    """The entries of W that are not zero."""

    places: Int[Array, "n m+1"]  # each row's neighbours, then itself
    weights: Float[Array, "n m+1"]

    def _as_one_sum(self, columns: Array) -> Array:
        starts = columns.shape[1] * np.arange(len(columns), dtype=np.int32)[:, None, None]
        return jnp.sum(entry(columns.ravel(), self.places + starts) * self.weights, axis=-1)

    @in_lockstep(_as_one_sum)
    def __call__(self, columns: Array) -> Array:
        # One reduction of all the columns is five times as quick on a CPU as a plain sum.
        terms = [
            row.at[self.places].get(mode="promise_in_bounds") * self.weights for row in columns
        ]
        zeros = [0.0] * len(terms)
        return jnp.stack(lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (1,)))

    def transposed(self, columns: Array) -> Array:
        def one(row: Array) -> Array:
            return jnp.zeros_like(row).at[self.places].add(row[:, None] * self.weights)

        return lax.map(one, columns)


class Neighbours(NamedTuple):
    """The solver that `Exact` describes, for a long table."""

    sparse: Sparse
    root: Float[Array, " n"]

    @classmethod
    def of(
        cls, kernel: Kernel, x: Float[Array, "n p"], root: Array, count: int, cell_rows: int
    ) -> "Neighbours":
        def conditional(index: Array) -> Array:
            own = jnp.append(index[:-1] < index[-1], True) * (root[index[-1]] > 0) * root[index]
            return inverse_root(kernel.covariance(x[index], own))[:, -1] * own

        index = _earlier_neighbours(kernel, x, count, cell_rows)
        weights = lax.map(conditional, index, batch_size=math.gcd(len(x), BATCH))
        return cls(Sparse(index, weights), root)

    def log_det(self) -> Array:
        diagonal = jnp.where(self.root > 0, self.sparse.weights[:, -1] / self.root, 1.0)
        return -2 * jnp.sum(jnp.log(diagonal))

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.sparse.transposed(lax.map(lambda one: self.sparse(one[None])[0], columns))

    def whitening(self) -> Sparse:
        return self.sparse


def nearest(distances: Array, count: int) -> Array:
    """The places of the least along the last axis. Only in single precision is the search quick."""
    return lax.top_k(-distances.astype(jnp.float32), count)[1]


def _earlier_neighbours(kernel: Kernel, x: Array, count: int, cell_rows: int) -> Array:
    """Within each row's cell. Where too few rows are earlier, later ones fill the places."""

    def search(cell: Array) -> Array:
        points = x[cell]

        def one(row: Array) -> Array:
            distances = kernel.distances(x[row][None], points)[0]
            return jnp.append(cell[nearest(jnp.where(cell < row, distances, jnp.inf), count)], row)

        return lax.map(one, cell, batch_size=math.gcd(len(cell), BATCH))

    cells = _cells(x * kernel.rates, cell_rows)
    index = lax.map(search, cells).reshape(len(x), -1)
    return jnp.zeros_like(index).at[cells.ravel()].set(index, unique_indices=True)


def _cells(points: Array, most: int) -> Int[Array, "cells rows"]:
    """Halve the rows along their widest input until a full search of each part is cheap."""

    def in_order(cell: Array) -> Array:
        return cell[jnp.argsort(points[cell, jnp.argmax(points[cell].var(axis=0))])]

    cells = jnp.arange(len(points), dtype=jnp.int32)[None]
    while cells.shape[1] > most:
        cells = jax.vmap(in_order)(cells).reshape(2 * len(cells), -1)
    return cells
