"""Linear algebra on K rows, by hand: at this size a LAPACK call costs more than its arithmetic."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def positive(value: Array) -> Array:
    """max(value, 0), in a form that takes half the instructions of `jnp.maximum`."""
    return jnp.where(value < 0, 0.0, value)


def inner(a: Float[Array, "i m"], b: Float[Array, "j m"]) -> Float[Array, "i j"]:
    """a b', in a form that XLA fuses with its neighbours."""
    return jnp.sum(a[:, None, :] * b[None, :, :], axis=-1)


def combine(weights: Float[Array, "i k"], rows: Float[Array, "k m"]) -> Float[Array, "i m"]:
    """weights @ rows, as one elementwise operation."""
    result = weights[:, :1] * rows[0]
    for k in range(1, len(rows)):
        result += weights[:, k : k + 1] * rows[k]
    return result


def whiten(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The inverse Cholesky factor of a matrix, and its pivots (not all positive if singular)."""
    size = len(matrix)
    index = jnp.arange(size)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        return work - jnp.where(index > k, work[:, k, None] / work[k, k], 0.0) * work[k]

    # Unrolled, the steps would be fused into one expression whose size is exponential in K.
    work = lax.fori_loop(0, size - 1, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))
    pivots = jnp.sum(work[:, :size] * jnp.eye(size), axis=1)
    return work[:, size:] / jnp.sqrt(pivots)[:, None], pivots


def orthonormalise(rows: Float[Array, "k m"]) -> tuple[Float[Array, "k m"], Float[Array, " k"]]:
    """Modified Gram–Schmidt: orthonormal rows of the same span, and the pivots of rows rows'."""
    index = jnp.arange(len(rows))
    for k in range(len(rows) - 1):
        overlap = rows @ rows[k]
        rows -= jnp.where(index > k, overlap / overlap[k], 0.0)[:, None] * rows[k]
    pivots = jnp.sum(rows * rows, axis=1)
    return rows / jnp.sqrt(pivots)[:, None], pivots
