"""Sums and extremes over a table's rows, in the forms that a CPU runs fastest.

Each also has a plain form, which gives the derivative that the warm start needs.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.numerics.lockstep import in_lockstep
from bppr_jax.model.numerics.one_function import product

# With more basis functions than this, a matrix product is quicker than a single pass.
MAX_SINGLE_PASS = 5


class Moments(NamedTuple):
    first: Float[Array, " K"]  # basis @ level
    second: Float[Array, "K K"]  # basis @ basis'
    response: Float[Array, " K"]  # basis @ y


def _differentiated_as(plain: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(quick: Callable[..., Any]) -> Callable[..., Any]:
        function = jax.custom_jvp(quick)
        function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
        return function

    return decorate


def _plain_moments(basis: Array, level: Array, y: Array) -> Moments:
    return Moments(basis @ level, product(basis, basis.T), basis @ y)


def _moments_as_one_sum(basis: Array, level: Array, y: Array) -> Moments:
    last = np.arange(len(basis) + 2)[:, None] - len(basis)
    others = jnp.where(last < 0, jnp.pad(basis, ((0, 2), (0, 0))), jnp.where(last == 0, level, y))
    sums = lax.optimization_barrier(jnp.sum(basis[:, None] * others, axis=-1))
    return Moments(sums[:, -2], sums[:, :-2], sums[:, -1])


@in_lockstep(_moments_as_one_sum)
@_differentiated_as(_plain_moments)
def moments(
    basis: Float[Array, "K n"], level: Float[Array, " n"], y: Float[Array, " n"]
) -> Moments:
    """All the sums that a block needs, from one pass over its basis."""
    size = len(basis)
    if size > MAX_SINGLE_PASS:
        return _plain_moments(basis, level, y)
    # Without the barrier XLA computes the basis again inside the sum, one number at a time.
    rows = list(lax.optimization_barrier(basis))
    terms = [row * vector for vector in (level, y) for row in rows]
    place = np.empty((size, size), int)
    for i, j in zip(*np.tril_indices(size), strict=True):
        place[i, j] = place[j, i] = len(terms)
        terms.append(rows[i] * rows[j])
    sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: list(map(operator.add, a, b)), (0,))
    second = jnp.stack([sums[index] for index in place.ravel()]).reshape(size, size)
    return Moments(jnp.stack(sums[:size]), second, jnp.stack(sums[size : 2 * size]))


def _plain_extremes(values: Array) -> tuple[Array, Array]:
    return jnp.min(values), jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))


def _extremes_as_one_maximum(values: Array) -> tuple[Array, Array]:
    signed = jnp.where(values < jnp.inf, values * np.array([[-1.0], [1.0]]), -jnp.inf)
    both = lax.optimization_barrier(jnp.max(signed, axis=1))
    return -both[0], both[1]


@in_lockstep(_extremes_as_one_maximum)
@_differentiated_as(_plain_extremes)
def extremes(values: Float[Array, " n"]) -> tuple[Array, Array]:
    """The least and the greatest of the finite values; padding is +inf."""
    keys = to_keys(values)
    finite = jnp.where(values < jnp.inf, keys, jnp.iinfo(jnp.int64).min)
    return from_keys(jnp.min(keys)), from_keys(jnp.max(finite))


def to_keys(values: Float[Array, "*n"]) -> Int[Array, "*n"]:
    """Integers in the order of the floats. XLA compares them much faster, as none is NaN."""
    return _flip_negatives(lax.bitcast_convert_type(values, jnp.int64))


def from_keys(keys: Int[Array, "*n"]) -> Float[Array, "*n"]:
    return lax.bitcast_convert_type(_flip_negatives(keys), jnp.float64)


def _flip_negatives(bits: Array) -> Array:
    return bits ^ ((bits >> 63) & jnp.iinfo(jnp.int64).max)
