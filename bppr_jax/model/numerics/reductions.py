"""Sums and extremes over the training rows, in the forms that a CPU runs fastest.

JAX cannot differentiate these forms, so each borrows its derivative from the obvious formula.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

# With more basis functions than this, a matrix product is quicker than a single pass.
MAX_SINGLE_PASS = 5


class Moments(NamedTuple):
    """The sums over the rows that the likelihood needs of one term's K basis functions."""

    first: Float[Array, " K"]  # basis @ ones, where `ones` is the intercept's column
    second: Float[Array, "K K"]  # basis @ basis.T
    response: Float[Array, " K"]  # basis @ y


def _differentiated_as(obvious: Callable[..., Any]) -> Callable[..., Any]:
    """Return a decorator that gives a function the derivative of an equivalent one."""

    def decorate(quick: Callable[..., Any]) -> Callable[..., Any]:
        function = jax.custom_jvp(quick)
        function.defjvp(lambda primals, tangents: jax.jvp(obvious, primals, tangents))
        return function

    return decorate


def sum_each(arrays: Sequence[Array], axis: int) -> Sequence[Array]:
    """Sum each of several arrays of one shape along an axis, all in a single pass."""

    def add_each(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        return list(map(operator.add, a, b))

    return lax.reduce(list(arrays), [0.0] * len(arrays), add_each, (axis,))


def _obvious_moments(basis: Array, ones: Array, y: Array) -> Moments:
    return Moments(basis @ ones, basis @ basis.T, basis @ y)


@_differentiated_as(_obvious_moments)
def single_pass_moments(basis: Float[Array, "K n"], ones: Array, y: Array) -> Moments:
    """Compute the moments in one pass over the basis. XLA is slow at a product of so few rows."""
    size = len(basis)
    # Without the barrier, XLA computes the basis again inside the sum, one number at a time.
    rows = list(lax.optimization_barrier(basis))
    summands = [row * vector for vector in (ones, y) for row in rows]
    # The second moments are symmetric, so each pair of rows is summed once.
    index_of_pair = np.empty((size, size), int)
    for i, j in zip(*np.tril_indices(size), strict=True):
        index_of_pair[i, j] = index_of_pair[j, i] = len(summands)
        summands.append(rows[i] * rows[j])
    sums = sum_each(summands, axis=0)
    second = jnp.stack([sums[index] for index in index_of_pair.ravel()]).reshape(size, size)
    return Moments(jnp.stack(sums[:size]), second, jnp.stack(sums[size : 2 * size]))


def _obvious_extremes(values: Array) -> tuple[Array, Array]:
    return jnp.min(values), jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))


@_differentiated_as(_obvious_extremes)
def extremes(values: Float[Array, " n"]) -> tuple[Array, Array]:
    """Return the least and the greatest value, ignoring any padding of +inf."""
    keys = to_keys(values)
    finite_keys = jnp.where(values < jnp.inf, keys, jnp.iinfo(jnp.int64).min)
    return from_keys(jnp.min(keys)), from_keys(jnp.max(finite_keys))


def to_keys(values: Float[Array, "*n"]) -> Int[Array, "*n"]:
    """Return integers in the same order as the floats. XLA compares those much faster."""
    return _flip_negatives(lax.bitcast_convert_type(values, jnp.int64))


def from_keys(keys: Int[Array, "*n"]) -> Float[Array, "*n"]:
    """Return the floats that `to_keys` turned into these integers."""
    return lax.bitcast_convert_type(_flip_negatives(keys), jnp.float64)


def _flip_negatives(bits: Array) -> Array:
    """Reverse the order of the negative numbers, by inverting all their bits but the sign."""
    return bits ^ ((bits >> 63) & jnp.iinfo(jnp.int64).max)
