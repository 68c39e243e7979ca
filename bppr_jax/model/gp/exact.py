"""The exact solver of a background, at a cost of n³, and then of n² a column."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import backward, cholesky, forward, invert_lower
from bppr_jax.model.numerics.lockstep import in_lockstep
from bppr_jax.model.numerics.one_function import product

# Each panel spares the product some of the triangle's zeros, and costs one more operation.
PANEL_ROWS, MAX_PANELS = 64, 8


class Triangular(NamedTuple):
    """W', which is upper triangular, as panels of columns without the zeros below them."""

    panels: tuple[Float[Array, "height width"], ...]

    def __call__(self, columns: Array) -> Array:
        return jnp.hstack([product(columns[:, : len(panel)], panel) for panel in self.panels])

    def transposed(self, columns: Array) -> Array:
        total = jnp.zeros_like(columns)
        for panel in self.panels:
            end, width = panel.shape
            total = total.at[:, :end].add(columns[:, end - width : end] @ panel.T)
        return total


@in_lockstep(lambda rows: rows)
def _panel_width(rows: int) -> int:
    return rows if rows <= 2 * PANEL_ROWS else PANEL_ROWS * -(-rows // (PANEL_ROWS * MAX_PANELS))


def _whole(kernel: Kernel, x: Array, root: Array, more: Any) -> Array:
    return kernel.covariance(x, root) + more


@in_lockstep(_whole)
def _upper_part(kernel: Kernel, x: Array, root: Array, more: Any) -> Array:
    """The covariance on and above its diagonal, which is all that its factorisation reads."""
    size = len(x)
    if size < 4 * PANEL_ROWS:
        return _whole(kernel, x, root, more)
    found, height = jnp.zeros((size, size)), -(-size // 4)
    more = jnp.broadcast_to(more, found.shape)
    for start in range(0, size, height):
        rows, columns = slice(start, start + height), slice(start, size)
        panel = kernel(x[rows], x[columns]) * root[columns] * root[rows, None]
        panel = panel + jnp.eye(len(panel), size - start) + more[rows, columns]
        # Without the barrier XLA computes a panel while it places it, one number at a time.
        found = lax.dynamic_update_slice(found, lax.optimization_barrier(panel), (start, start))
    return found


class Exact(NamedTuple):
    """W = L⁻¹ diag(root), where LL' is the covariance of rows that `root` has multiplied."""

    lower: Float[Array, "n n"]
    root: Float[Array, " n"]

    @classmethod
    def of(cls, kernel: Kernel, x: Float[Array, "n p"], root: Array, more: Any = 0.0) -> "Exact":
        """For I + ρK, and any `more` beside it."""
        return cls(cholesky(_upper_part(kernel, x, root, more)), root)

    def log_det(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diag(self.lower)))

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """W'W times each."""
        return backward(self.lower, forward(self.lower, (columns * self.root).T)).T * self.root

    def whitening(self) -> Triangular:
        whole = invert_lower(self.lower).T * self.root[:, None]
        width = _panel_width(len(whole))
        starts = range(0, len(whole), width)
        return Triangular(tuple(whole[: start + width, start : start + width] for start in starts))
