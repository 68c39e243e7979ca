"""Cholesky factorisations and triangular solves that are safe under `vmap`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float


def _unbatched_on_cpu(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make `vmap` on a CPU call the function on one matrix at a time.

    A batched LAPACK call waits for XLA's thread pool, so with several CPU devices it can deadlock.
    """

    def by_platform(matrix: Array) -> Array:
        return lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)

    return by_platform


@_unbatched_on_cpu
def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with LL' = matrix. Only the upper triangle is read."""
    # The transpose is already laid out as LAPACK wants it, which saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_unbatched_on_cpu
def invert_lower(lower: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    return solve_lower(lower, jnp.eye(len(lower)))


def inverse_factor(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return the upper triangular R for which RR' is the inverse of the matrix."""
    return invert_lower(cholesky(matrix)).T


def solve_lower(lower: Array, columns: Array) -> Array:
    """Return L⁻¹ @ columns, for a lower triangular L."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True)


def solve_lower_transposed(lower: Array, columns: Array) -> Array:
    """Return L'⁻¹ @ columns, for a lower triangular L."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)
