"""The exact solver, whose factorisation costs n³, after which each vector costs n².

Every solver stands for a matrix W, where W'W is the inverse of the residual's covariance over σ².
It can `solve` with that covariance, give its `log_det`, and return W itself as a `whitening`.

The residual is the GP plus noise of variance σ². Its covariance over σ² is I + ρK, where ρK is the
kernel's matrix, once each row has been multiplied by the square root of its weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import (
    cholesky,
    invert_lower,
    solve_lower,
    solve_lower_transposed,
)
from bppr_jax.model.numerics.second_forms import panel_width, product
from bppr_jax.model.padding import ceil_divide

# From this many rows on, it pays to leave out most of the covariance's lower triangle.
MIN_ROWS_FOR_STRIPS = 256
NUM_STRIPS = 4


class TriangularWhitening(NamedTuple):
    """W', which is upper triangular, kept as panels of columns without the zeros below them.

    Calling it multiplies each of several vectors by W, and `transposed` multiplies them by W'.
    """

    panels: tuple[Float[Array, "height width"], ...]

    @property
    def num_rows(self) -> int:
        return len(self.panels[-1])

    def __call__(self, columns: Array) -> Array:
        return jnp.hstack([product(columns[:, : len(panel)], panel) for panel in self.panels])

    def transposed(self, columns: Array) -> Array:
        result = jnp.zeros_like(columns)
        for panel in self.panels:
            end, width = panel.shape
            result = result.at[:, :end].add(columns[:, end - width : end] @ panel.T)
        return result


class ExactSolver(NamedTuple):
    """W = L⁻¹ diag(sqrt_weights), where LL' is the covariance of the weighted rows."""

    cholesky: Float[Array, "n n"]  # L
    sqrt_weights: Float[Array, " n"]

    @classmethod
    def factorise(
        cls, kernel: Kernel, x: Float[Array, "n p"], sqrt_weights: Array
    ) -> "ExactSolver":
        """Factorise I + ρK."""
        return cls(cholesky(_upper_covariance(kernel, x, sqrt_weights)), sqrt_weights)

    def log_det(self) -> Array:
        """Return the log determinant of the weighted rows' covariance."""
        return 2 * jnp.sum(jnp.log(jnp.diag(self.cholesky)))

    def solve(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Multiply each of k vectors by W'W."""
        whitened = solve_lower(self.cholesky, (columns * self.sqrt_weights).T)
        return solve_lower_transposed(self.cholesky, whitened).T * self.sqrt_weights

    def whitening(self) -> TriangularWhitening:
        """Return W in explicit form, since a product is quicker than a triangular solve."""
        transposed = invert_lower(self.cholesky).T * self.sqrt_weights[:, None]
        width = panel_width(len(transposed))
        panels = (
            transposed[: start + width, start : start + width]
            for start in range(0, len(transposed), width)
        )
        return TriangularWhitening(tuple(panels))


def _upper_covariance(kernel: Kernel, x: Array, sqrt_weights: Array) -> Array:
    """Return I + ρK, at least on and above its diagonal. `cholesky` reads no more."""
    size = len(x)
    if size < MIN_ROWS_FOR_STRIPS:
        return kernel.covariance(x, sqrt_weights)
    covariance, height = jnp.zeros((size, size)), ceil_divide(size, NUM_STRIPS)
    for start in range(0, size, height):
        rows, columns = slice(start, start + height), slice(start, size)
        strip = kernel(x[rows], x[columns]) * sqrt_weights[columns] * sqrt_weights[rows, None]
        strip = strip + jnp.eye(len(strip), size - start)
        # Without the barrier, XLA computes the strip while it copies it, one number at a time.
        strip = lax.optimization_barrier(strip)
        covariance = lax.dynamic_update_slice(covariance, strip, (start, start))
    return covariance
