"""Operations on a few rows, written out because a library call would cost more than they do."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.numerics.second_forms import MAX_UNROLLED_SUM, entry, short_sum
from bppr_jax.model.numerics.tracing import MAX_INPUTS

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
    if len(weights) > MAX_UNROLLED_SUM:
        sums = jnp.cumsum(weights)
        return jnp.argmax((sums > uniform * sums[-1]) & (weights > 0)).astype(jnp.int32)
    if weights.dtype == bool:
        weights = weights.astype(jnp.int32)
    *partial_sums, total = itertools.accumulate(jnp.unstack(weights))
    return sum((value <= uniform * total for value in partial_sums), jnp.int32(0))


def count_occurrences(values: Int[Array, " m"], size: int) -> Int[Array, " size"]:
    """Return how often each of 0, ..., size - 1 occurs. Negative values are ignored."""
    # A scatter would keep XLA from compiling the sampler's loop into one piece of machine code.
    if size <= MAX_INPUTS:
        return jnp.sum(values == np.arange(size, dtype=np.int32)[:, None], axis=1, dtype=jnp.int32)
    counts, is_counted = jnp.zeros(size, jnp.int32), (values >= 0).astype(jnp.int32)
    return counts.at[values * is_counted].add(is_counted, mode="promise_in_bounds")


def project(x: Float[Array, "p n"], inputs: Array, weights: Array) -> Float[Array, " n"]:
    """Return weights @ x[inputs], in the quickest form for these sizes."""
    if len(inputs) <= 4:
        summands = [weight * entry(x, index) for weight, index in zip(weights, inputs, strict=True)]
        return sum(summands[1:], summands[0])
    if len(x) <= 2 * len(inputs) + 2:  # Reading all of x then costs less than gathering from it.
        dense_weights = short_sum((np.arange(len(x))[:, None] == inputs) * weights)
        return dense_weights @ x
    return weights @ entry(x, inputs)


def inner_products(a: Float[Array, "i m"], b: Float[Array, "j m"]) -> Float[Array, "i j"]:
    """Return a @ b.T, in a form that XLA fuses with its neighbours."""
    products = short_sum(a[:, None, :] * b[None, :, :])
    if a.shape[1] <= MAX_UNROLLED_SUM:
        return products
    # Without the barrier, each slice that is taken of the result becomes a reduction of its own.
    return lax.optimization_barrier(products)


def get_block(array: Array, block_size: int, index: Array) -> Array:
    """Return one of the equal blocks into which an array's rows are divided."""
    return entry(array.reshape(-1, block_size, *array.shape[1:]), index)


def put_block(array: Array, block: Array, index: Array) -> Array:
    """Return the array with one of the equal blocks of its rows replaced.

    This is elementwise, so XLA can fuse it. An index that is out of range changes nothing.
    """
    is_in_block = np.arange(len(array), dtype=np.int32) // len(block) == index
    copies = jnp.tile(block, (len(array) // len(block), *[1] * (array.ndim - 1)))
    return jnp.where(jnp.expand_dims(is_in_block, range(1, array.ndim)), copies, array)
