"""Whitening: multiplying the rows by a matrix W, after which the residual is white noise.

If the residual has covariance σ²C, then W'W = C⁻¹. The moves see only Wy and WB, so none of them
needs to know whether there are weights, outliers or a Gaussian process.

The residual is y less the terms of f, whose basis functions are the columns of B. The moves are the
sampler's proposals for those terms.
"""

from typing import NamedTuple, Protocol

import jax
from jax import Array
from jaxtyping import Float


class Whitening(Protocol):
    """A pytree that stands for W. A padded row gives zero, and adds to no other row."""

    def __call__(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Multiply each of k vectors by W."""

    def transposed(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Multiply each of k vectors by W'."""


class Diagonal(NamedTuple):
    """The whitening of independent rows."""

    sqrt_weights: Float[Array, " n"]

    def __call__(self, columns: Array) -> Array:
        return columns * self.sqrt_weights

    def transposed(self, columns: Array) -> Array:
        return self(columns)


def precision_diagonal(whitening: Whitening, is_real_row: Array) -> Array:
    """Return the diagonal of W'W, which holds the column sums of the squares of W."""
    squared = jax.tree.map(lambda array: array**2 if array.dtype.kind == "f" else array, whitening)
    return squared.transposed(is_real_row[None])[0]
