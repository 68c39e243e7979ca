"""Vecchia's solver: each row is conditioned on its nearest earlier rows, not on all of them.

Time and memory are linear in n. With as many neighbours as rows, it is exact. Neighbours alone
underrate a smooth background, and ridges then take on what it would do far better. So the first
rows, a fair sample of the table, are conditioned on all before them.
"""

import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.gp.cells import halved
from bppr_jax.model.gp.exact import Exact, Triangular
from bppr_jax.model.gp.kernel import Kernel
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


class Headed(NamedTuple):
    """W, whose first rows are dense."""

    head: Triangular
    rest: Sparse  # its weights in those rows are zero

    def __call__(self, columns: Array) -> Array:
        size = len(self.head.panels[-1])
        return jnp.hstack([self.head(columns[:, :size]), self.rest(columns)[:, size:]])

    def transposed(self, columns: Array) -> Array:
        size = len(self.head.panels[-1])
        return (
            self.rest.transposed(columns).at[:, :size].add(self.head.transposed(columns[:, :size]))
        )


class Neighbours(NamedTuple):
    """The solver that `Exact` describes, for a long table."""

    head: Exact | None
    sparse: Sparse
    root: Float[Array, " n"]  # zero in the head

    @classmethod
    def of(
        cls, kernel: Kernel, x: Array, root: Array, count: int, cell_rows: int, head_rows: int
    ) -> "Neighbours":
        def conditional(index: Array) -> Array:
            own = jnp.append(index[:-1] < index[-1], True) * (root[index[-1]] > 0) * root[index]
            return inverse_root(kernel.covariance(x[index], own))[:, -1] * own

        index = _earlier_neighbours(kernel, x, count, cell_rows)
        weights = lax.map(conditional, index, batch_size=math.gcd(len(x), BATCH))
        head = Exact.of(kernel, x[:head_rows], root[:head_rows]) if head_rows else None
        return cls(head, Sparse(index, weights.at[:head_rows].set(0)), root.at[:head_rows].set(0))

    def log_det(self) -> Array:
        diagonal = jnp.where(self.root > 0, self.sparse.weights[:, -1] / self.root, 1.0)
        return (self.head.log_det() if self.head else 0) - 2 * jnp.sum(jnp.log(diagonal))

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        found = self.sparse.transposed(lax.map(lambda one: self.sparse(one[None])[0], columns))
        if not self.head:
            return found
        size = len(self.head.root)
        return found.at[:, :size].add(self.head.solve(columns[:, :size]))

    def whitening(self) -> Headed | Sparse:
        return Headed(self.head.whitening(), self.sparse) if self.head else self.sparse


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

    cells = halved(x * kernel.rates, cell_rows)
    index = lax.map(search, cells).reshape(len(x), -1)
    return jnp.zeros_like(index).at[cells.ravel()].set(index, unique_indices=True)
