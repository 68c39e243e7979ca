"""Operations on a few rows, written out because a library call would cost more than they do."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

# A product of more pivots than this might overflow.
MAX_FACTORS = 5


def positive_part(value: Array) -> Array:
    """Return max(value, 0), in half the instructions of `jnp.maximum`, which allows for NaN."""
    return jnp.where(value < 0, 0.0, value)


def at_most(value: Array, bound: Array) -> Array:
    """Return min(value, bound), in the manner of `positive_part`."""
    return jnp.where(value > bound, bound, value)


def short_max(values: Array) -> Array:
    """Return the largest entry of a short vector, in a form that XLA fuses with its neighbours."""
    return functools.reduce(jnp.maximum, jnp.unstack(values))


def log_product(values: Float[Array, " k"]) -> Float[Array, ""]:
    """Return the log of the product of a few positive values."""
    starts = range(0, len(values), MAX_FACTORS)
    groups = [jnp.unstack(values[start : start + MAX_FACTORS]) for start in starts]
    return sum((jnp.log(math.prod(group)) for group in groups), jnp.zeros(()))


def weighted_choice(weights: Float[Array, " m"], uniform: Array) -> Int[Array, ""]:
    """Turn a uniform number into an index, with probability proportional to its weight."""
    cumulative = jnp.cumsum(weights)
    return jnp.argmax((cumulative > uniform * cumulative[-1]) & (weights > 0)).astype(jnp.int32)


def project(x: Float[Array, "p n"], inputs: Array, weights: Array) -> Float[Array, " n"]:
    """Return weights @ x[inputs], in the quickest form for these sizes."""
    if len(inputs) <= 4:
        summands = [weight * x[index] for weight, index in zip(weights, inputs, strict=True)]
        return sum(summands[1:], summands[0])
    if len(x) <= 2 * len(inputs) + 2:  # Reading all of x then costs less than gathering from it.
        dense_weights = jnp.sum((inputs[:, None] == jnp.arange(len(x))) * weights[:, None], axis=0)
        return dense_weights @ x
    return weights @ x[inputs]


def inner_products(a: Float[Array, "i m"], b: Float[Array, "j m"]) -> Float[Array, "i j"]:
    """Return a @ b.T, in a form that XLA fuses with its neighbours."""
    return jnp.sum(a[:, None, :] * b[None, :, :], axis=-1)


def orthonormalise(rows: Float[Array, "k m"]) -> tuple[Float[Array, "k m"], Float[Array, " k"]]:
    """Return orthonormal rows with the same span, by the modified Gram–Schmidt process.

    The second result is their squared lengths before scaling: the pivots of rows @ rows.T.
    """
    index = jnp.arange(len(rows))
    for k in range(len(rows) - 1):
        products = rows @ rows[k]
        rows -= jnp.where(index > k, products / products[k], 0.0)[:, None] * rows[k]
    pivots = jnp.sum(rows * rows, axis=1)
    return rows / jnp.sqrt(pivots)[:, None], pivots


def get_block(array: Array, block_size: int, index: Array) -> Array:
    """Return one of the equal blocks into which an array's rows are divided."""
    return lax.dynamic_slice_in_dim(array, index * block_size, block_size)


def put_block(array: Array, block: Array, index: Array) -> Array:
    """Return the array with one of the equal blocks of its rows replaced."""
    return lax.dynamic_update_slice_in_dim(array, block, index * len(block), axis=0)


def put_block_by_mask(array: Array, block: Array, index: Array) -> Array:
    """Do what `put_block` does, elementwise. An index that is out of range changes nothing."""
    is_in_block = np.arange(len(array), dtype=np.int32) // len(block) == index
    copies = jnp.tile(block, (len(array) // len(block), *[1] * (array.ndim - 1)))
    return jnp.where(jnp.expand_dims(is_in_block, range(1, array.ndim)), copies, array)
