"""Factorisations that are safe under `vmap`."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float


def inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The upper triangular R with R R' = matrix⁻¹."""
    # Batched LAPACK calls wait for XLA's thread pool, so those of several CPU devices can deadlock.
    return lax.platform_dependent(matrix, cpu=sequential_vmap(_inverse_root), default=_inverse_root)


def _inverse_root(matrix: Array) -> Array:
    return forward(cholesky(matrix), jnp.eye(len(matrix))).T


def cholesky(matrix: Array) -> Array:
    """Of a symmetric matrix, whose transpose is already laid out as LAPACK wants it."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def forward(lower: Array, columns: Array) -> Array:
    """L⁻¹ columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True)


def backward(lower: Array, columns: Array) -> Array:
    """L⁻ᵀ columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)
