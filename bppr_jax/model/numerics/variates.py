"""Random variables from uniform numbers, with no loop whose length depends on those numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# Marsaglia and Tsang's method accepts over 95% of its tries, so all six fail once in 10⁸ or less.
GAMMA_TRIES = 6
UNIFORMS_PER_GAMMA = 2 * GAMMA_TRIES + 1


class GammaRandoms(NamedTuple):
    """The random numbers for a gamma variable: a pair for each try, and one for a small shape."""

    normals: Float[Array, "*batch tries"]
    uniforms: Float[Array, "*batch tries+1"]


def uniforms(key: Array, count: int) -> Float[Array, " count"]:
    """Return numbers that are uniform strictly inside (0, 1). A larger count only appends more."""
    with jax.threefry_partitionable(True):
        bits = jax.random.bits(key, (count,), jnp.uint64)
    return ((bits >> 12).astype(jnp.float64) + 0.5) * 2.0**-52


def normals(uniform: Array) -> Array:
    """Turn uniform numbers into standard normal ones."""
    return jnp.sqrt(2.0) * jax.lax.erf_inv(2 * uniform - 1)


def gamma_randoms(uniform: Float[Array, "*batch 2*tries+1"]) -> GammaRandoms:
    """Turn `UNIFORMS_PER_GAMMA` uniform numbers into those that `gamma` needs."""
    return GammaRandoms(normals(uniform[..., :GAMMA_TRIES]), uniform[..., GAMMA_TRIES:])


def gamma(shape: Array, randoms: GammaRandoms) -> Array:
    """Return a Gamma(shape, 1) variable: the first accepted try of Marsaglia and Tsang's method.

    For a shape below 1, this is a Gamma(shape + 1) variable times a uniform to the power 1 / shape.
    """
    is_small = shape < 1
    d = shape + is_small - 1 / 3
    cubes = (1 + randoms.normals / jnp.sqrt(9 * d)) ** 3
    log_bounds = randoms.normals**2 / 2 + d * (1 - cubes + jnp.log(jnp.maximum(cubes, 1e-300)))
    accepted = jnp.log(randoms.uniforms[..., :-1]) < log_bounds
    cube = jnp.ones_like(cubes[..., 0])
    for attempt in reversed(range(cubes.shape[-1])):
        cube = jnp.where(accepted[..., attempt], cubes[..., attempt], cube)
    small_factor = jnp.exp(jnp.log(randoms.uniforms[..., -1]) / shape)
    return d * cube * jnp.where(is_small, small_factor, 1.0)
