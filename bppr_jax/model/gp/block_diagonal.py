"""The block-diagonal approximation: the GP is exact within blocks of nearby rows, and
independent between blocks.

Unlike Vecchia's approximation, this is still the sum of a process and independent noise. The noise
can therefore be drawn apart from the process, as updating Student's t noise, for one, requires.

The solver stands for a whitening matrix W, where W'W is the inverse of the covariance of GP plus
noise, over σ². Calling it multiplies vectors by W, and `solve` multiplies them by W'W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import invert_lower


class BlockDiagonalSolver(NamedTuple):
    """A solver with the methods of `ExactSolver`. It also serves as its own whitening."""

    block_rows: Int[Array, "blocks m"]  # the rows in each block
    row_positions: Int[Array, " n"]  # where each row is in the flattened `block_rows`
    whitenings: Float[Array, "blocks m m"]  # each block's W'
    log_dets: Float[Array, " blocks"]

    @classmethod
    def factorise(
        cls, kernel: Kernel, x: Float[Array, "n p"], sqrt_weights: Array, max_block_rows: int
    ) -> "BlockDiagonalSolver":
        """Split the rows into blocks, and factorise the covariance of each."""

        def factorise_block(rows: Array) -> tuple[Array, Array]:
            solver = ExactSolver.factorise(kernel, x[rows], sqrt_weights[rows])
            return invert_lower(solver.cholesky).T * solver.sqrt_weights[:, None], solver.log_det()

        block_rows = split_into_blocks(kernel.scaled(x), max_block_rows)
        whitenings, log_dets = lax.map(factorise_block, block_rows)
        return cls(block_rows, jnp.argsort(block_rows.ravel()), whitenings, log_dets)

    def __call__(self, columns: Array) -> Array:
        return self._multiply_blocks("kbi,bij->kbj", columns)

    def transposed(self, columns: Array) -> Array:
        return self._multiply_blocks("kbj,bij->kbi", columns)

    def _multiply_blocks(self, subscripts: str, columns: Array) -> Array:
        """Gather the vectors' entries by block, multiply as `einsum` is told, and put them back."""
        by_block = jnp.einsum(subscripts, columns[:, self.block_rows], self.whitenings)
        return by_block.reshape(columns.shape)[:, self.row_positions]

    def log_det(self) -> Array:
        return jnp.sum(self.log_dets)

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.transposed(self(columns))

    def whitening(self) -> "BlockDiagonalSolver":
        return self


def split_into_blocks(points: Float[Array, "n p"], max_rows: int) -> Int[Array, "blocks rows"]:
    """Return the rows in each leaf of a k-d tree, whose leaves have at most `max_rows` rows.

    Each block is halved at the median of the coordinate along which it varies most.
    """

    def sort_along_widest(rows: Array) -> Array:
        widest = jnp.argmax(points[rows].var(axis=0))
        return rows[jnp.argsort(points[rows, widest])]

    blocks = jnp.arange(len(points), dtype=jnp.int32)[None]
    while blocks.shape[1] > max_rows:
        blocks = jax.vmap(sort_along_widest)(blocks).reshape(2 * len(blocks), -1)
    return blocks
