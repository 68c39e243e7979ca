"""Factorisations that are safe under `vmap`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float


def _one_at_a_time(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Batched LAPACK calls wait for XLA's thread pool, so several CPU devices can deadlock."""
    return lambda matrix: lax.platform_dependent(
        matrix, cpu=sequential_vmap(function), default=function
    )


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    """Of a symmetric matrix, whose transpose is already laid out as LAPACK wants it."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_one_at_a_time
def invert_lower(lower: Array) -> Array:
    return forward(lower, jnp.eye(len(lower)))


def inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The upper triangular R with R R' = matrix⁻¹."""
    return invert_lower(cholesky(matrix)).T


def forward(lower: Array, columns: Array) -> Array:
    """L⁻¹ columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True)


def backward(lower: Array, columns: Array) -> Array:
    """L⁻ᵀ columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)
