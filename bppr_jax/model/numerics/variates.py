"""Random variables from plain uniform numbers, with no loop whose length depends on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# Marsaglia and Tsang's method accepts over 95% of its tries, so all six fail once in 10⁸ or less.
GAMMA_TRIES = 6
GAMMA_UNIFORMS = 2 * GAMMA_TRIES + 1


class GammaNoise(NamedTuple):
    normal: Float[Array, "*batch tries"]
    uniform: Float[Array, "*batch tries+1"]


def uniforms(key: Array, count: int) -> Float[Array, " count"]:
    """Strictly inside (0, 1). A larger count only appends numbers."""
    with jax.threefry_partitionable(True):
        bits = jax.random.bits(key, (count,), jnp.uint64)
    return ((bits >> 12).astype(jnp.float64) + 0.5) * 2.0**-52


def normals(uniform: Array) -> Array:
    return jnp.sqrt(2.0) * jax.lax.erf_inv(2 * uniform - 1)


def gamma_noise(uniform: Float[Array, "*batch 2*tries+1"]) -> GammaNoise:
    return GammaNoise(normals(uniform[..., :GAMMA_TRIES]), uniform[..., GAMMA_TRIES:])


def gamma(shape: Array, noise: GammaNoise) -> Array:
    """A Gamma(shape, 1) variable: the first accepted try of Marsaglia and Tsang's method."""
    small = shape < 1
    mode = shape + small - 1 / 3
    cube = (1 + noise.normal / jnp.sqrt(9 * mode)) ** 3
    bound = noise.normal**2 / 2 + mode * (1 - cube + jnp.log(jnp.maximum(cube, 1e-300)))
    accepted = jnp.log(noise.uniform[..., :-1]) < bound
    value = jnp.ones_like(cube[..., 0])
    for attempt in reversed(range(cube.shape[-1])):
        value = jnp.where(accepted[..., attempt], cube[..., attempt], value)
    return mode * value * jnp.where(small, jnp.exp(jnp.log(noise.uniform[..., -1]) / shape), 1.0)
