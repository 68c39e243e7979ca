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


def inverse_by_blocks(lower: Float[Array, "n n"], num_splits: int = 2) -> Float[Array, "n n"]:
    """Return the inverse of LL', given the lower triangular L.

    XLA's products ignore both the zeros of a triangle and the symmetry of a result. Inverting by
    blocks, through the Schur complement, avoids more than half of that arithmetic.
    """
    if num_splits == 0:
        inverse_lower = invert_lower(lower)
        return inverse_lower.T @ inverse_lower
    half = len(lower) // 2
    first, second = lower[:half, :half], lower[half:, half:]
    # These are the coefficients of the regression of the second half's rows on the first half's.
    coefficients = lax.linalg.triangular_solve(
        first, lower[half:, :half], left_side=False, lower=True
    )
    second_block = inverse_by_blocks(second, num_splits - 1)
    cross_block = -second_block @ coefficients
    first_block = inverse_by_blocks(first, num_splits - 1) - coefficients.T @ cross_block
    return jnp.block([[first_block, cross_block.T], [cross_block, second_block]])


def solve_lower(lower: Array, columns: Array) -> Array:
    """Return L⁻¹ @ columns, for a lower triangular L."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True)


def solve_lower_transposed(lower: Array, columns: Array) -> Array:
    """Return L'⁻¹ @ columns, for a lower triangular L."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)
