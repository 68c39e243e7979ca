"""A Markov step for a multivariate normal vector whose entries must keep their signs.

It is the exact Hamiltonian Monte Carlo of Pakman and Paninski (2014). The point oscillates around
the mean, and bounces whenever an entry reaches zero. Unlike Gibbs sampling, it is not slowed by
correlation, which is nearly perfect among the runs of a smooth simulator.

A time t is kept as tan(t / 2), so that sines and cosines are rational functions of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.numerics.dense import inverse_factor

# The duration of each trajectory. The short one makes progress where the long one is rejected.
DURATIONS = (0.05, 1.0)
NUM_TRAJECTORIES = len(DURATIONS)
# A trajectory with more bounces than this for each entry is rejected, as its reverse would be.
MAX_BOUNCES = 32


class _Particle(NamedTuple):
    """The state of a trajectory, in coordinates where every entry is positive."""

    position: Array
    velocity: Array
    time_left: Array
    num_bounces: Array


def truncated_normal_step(
    values: Float[Array, " m"],
    precision: Float[Array, "m m"],
    gradient: Float[Array, " m"],
    normals: Float[Array, "trajectories m"],
) -> Float[Array, " m"]:
    """Return new values with the same signs. An entry that is zero is held at zero.

    `gradient` is that of minus the log density at `values`, which fixes the normal's mean.
    """
    signs = jnp.sign(values)
    is_free = signs**2
    signed_precision = precision * signs * signs[:, None] + jnp.diag(1 - is_free)
    sqrt_covariance = is_free[:, None] * inverse_factor(signed_precision)
    covariance = sqrt_covariance @ sqrt_covariance.T
    mean = jnp.abs(values) - covariance @ (signs * gradient)

    def fly_to_next_bounce(particle: _Particle) -> _Particle:
        position, velocity, time_left, num_bounces = particle
        times = _times_to_zero(position, velocity, mean)
        wall, time = jnp.argmin(times), jnp.minimum(jnp.min(times), time_left)
        sine, offset = 2 * time / (1 + time**2), position - mean
        position = jnp.maximum(position + sine * (velocity - time * offset), 0)
        velocity -= sine * (offset + time * velocity)
        # Reflect the velocity in the wall, in the metric of the covariance.
        reflection = 2 * velocity[wall] * covariance[wall] / covariance[wall, wall].clip(1e-300)
        velocity -= reflection * (time < time_left)
        # Times are subtracted by the formula for the tangent of a difference.
        time_left = (time_left - time) / (1 + time_left * time)
        return _Particle(position, velocity, time_left, num_bounces + 1)

    def is_flying(particle: _Particle) -> Array:
        return (particle.time_left > 0) & (particle.num_bounces < MAX_BOUNCES * len(values))

    def trajectory(position: Array, launch: tuple[Array, Array]) -> tuple[Array, None]:
        velocity, duration = launch
        start = _Particle(position, velocity, duration, jnp.int32(0))
        end = lax.while_loop(is_flying, fly_to_next_bounce, start)
        # A failed factorisation gives NaN, which is rejected here too.
        accepted = (end.time_left <= 0) & jnp.all((end.position > 0) == (signs != 0))
        return jnp.where(accepted, end.position, position), None

    launches = normals @ sqrt_covariance.T, jnp.array(DURATIONS)
    position, _ = lax.scan(trajectory, jnp.abs(values), launches)
    return signs * position


def _times_to_zero(position: Array, velocity: Array, mean: Array) -> Array:
    """Return when each entry next reaches zero, or infinity if it never does.

    That time w solves curvature w² + 2 velocity w + position = 0. Of the two formulas for the root,
    we take the one that has no cancellation.
    """
    curvature = 2 * mean - position
    discriminant = velocity**2 - curvature * position
    stable_sum = jnp.sqrt(jnp.maximum(discriminant, 0)) + jnp.abs(velocity)
    times = jnp.where(velocity > 0, -stable_sum / curvature, position / stable_sum)
    reaches_zero = (discriminant > 0) & ((velocity <= 0) | (curvature < 0))
    return jnp.where(reaches_zero, times, jnp.inf)
