"""A background that is independent between cells of nearby rows, and exact within each.

Unlike the neighbours' approximation it is still a process plus the noise. So the noise can be
drawn apart from it, as a noise with unknowns of its own needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import invert_lower


class Cells(NamedTuple):
    """The solver that `Exact` describes, and its own whitening."""

    rows: Int[Array, "cells m"]
    places: Int[Array, " n"]  # of each row among those
    blocks: Float[Array, "cells m m"]  # of W'
    log_dets: Float[Array, " cells"]

    @classmethod
    def of(cls, kernel: Kernel, x: Float[Array, "n p"], root: Array, most: int) -> "Cells":
        def one(cell: Array) -> tuple[Array, Array]:
            solver = Exact.of(kernel, x[cell], root[cell])
            return invert_lower(solver.lower).T * solver.root[:, None], solver.log_det()

        rows = halved(x * kernel.rates, most)
        return cls(rows, jnp.argsort(rows.ravel()), *lax.map(one, rows))

    def __call__(self, columns: Array) -> Array:
        return self._product("kci,cij->kcj", columns)

    def transposed(self, columns: Array) -> Array:
        return self._product("kcj,cij->kci", columns)

    def _product(self, axes: str, columns: Array) -> Array:
        found = jnp.einsum(axes, columns[:, self.rows], self.blocks)
        return found.reshape(columns.shape)[:, self.places]

    def log_det(self) -> Array:
        return jnp.sum(self.log_dets)

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.transposed(self(columns))

    def whitening(self) -> "Cells":
        return self


def halved(points: Array, most: int) -> Int[Array, "cells rows"]:
    """Halve the rows along their widest input until no part has more than `most`."""

    def in_order(cell: Array) -> Array:
        return cell[jnp.argsort(points[cell, jnp.argmax(points[cell].var(axis=0))])]

    cells = jnp.arange(len(points), dtype=jnp.int32)[None]
    while cells.shape[1] > most:
        cells = jax.vmap(in_order)(cells).reshape(2 * len(cells), -1)
    return cells
