"""A Markov step for a normal vector whose entries keep their signs.

It is the exact Hamiltonian step of Pakman and Paninski (2014): the point swings round the mean, and
bounces off the walls. Unlike Gibbs's steps it is not slowed by correlation, which among the runs
of a smooth simulator is all but complete.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.numerics.dense import inverse_root

# The tangent of half of each swing's time. The short one gets on where the long one is refused.
SWINGS = (0.05, 1.0)
# A swing with more bounces than this for each entry is refused, as its reverse would be.
MOST_BOUNCES = 32


class _Flight(NamedTuple):
    height: Array  # above each wall
    speed: Array
    left: Array  # the tangent of half the time to go
    bounces: Array


def swing(
    values: Float[Array, " m"],
    precision: Float[Array, "m m"],
    pull: Float[Array, " m"],
    normal: Float[Array, "swings m"],
) -> Float[Array, " m"]:
    """New `values`, at which minus the log density now has the gradient `pull`. Zeros stay."""
    side = jnp.sign(values)
    root = side[:, None] ** 2 * inverse_root(
        precision * side * side[:, None] + jnp.diag(1 - side**2)
    )
    covariance = root @ root.T
    mean = jnp.abs(values) - covariance @ (side * pull)

    def to_next_wall(flight: _Flight) -> _Flight:
        # In w = tan(t / 2), a height is zero where curve w² + 2 speed w + height is.
        height, speed, left, bounces = flight
        curve = 2 * mean - height
        gap = speed**2 - curve * height
        turn = jnp.sqrt(jnp.maximum(gap, 0)) + jnp.abs(speed)
        hits = jnp.where(speed > 0, -turn / curve, height / turn)
        hits = jnp.where((gap > 0) & ((speed <= 0) | (curve < 0)), hits, jnp.inf)
        wall, w = jnp.argmin(hits), jnp.minimum(jnp.min(hits), left)
        sine, away = 2 * w / (1 + w**2), height - mean
        height = jnp.maximum(height + sine * (speed - w * away), 0)
        speed -= sine * (away + w * speed)
        speed -= (
            2 * speed[wall] * covariance[wall] / covariance[wall, wall].clip(1e-300) * (w < left)
        )
        return _Flight(height, speed, (left - w) / (1 + left * w), bounces + 1)

    def flying(flight: _Flight) -> Array:
        return (flight.left > 0) & (flight.bounces < MOST_BOUNCES * len(values))

    def one(height: Array, start: tuple[Array, Array]) -> tuple[Array, None]:
        end = lax.while_loop(flying, to_next_wall, _Flight(height, *start, jnp.int32(0)))
        # A failed factorisation gives NaN, which is refused too.
        landed = (end.left <= 0) & jnp.all((end.height > 0) == (side != 0))
        return jnp.where(landed, end.height, height), None

    return side * lax.scan(one, jnp.abs(values), (normal @ root.T, jnp.array(SWINGS)))[0]
