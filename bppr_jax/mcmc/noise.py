"""Random numbers, drawn for a whole sweep in one call.

Each use of a JAX generator costs compile time and a few microseconds, so a sweep draws one flat
array and cuts it up. The coefficients' share comes last: no other number then depends on the
capacity, and theirs only grow in count.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

if TYPE_CHECKING:
    from bppr_jax.mcmc.schedule import Sampler

# Marsaglia and Tsang's method accepts over 95% of its tries, so all six fail once in 10⁸ or less.
GAMMA_TRIES = 6


class GammaNoise(NamedTuple):
    normal: Float[Array, "*batch tries"]
    uniform: Float[Array, "*batch tries+1"]


class StepNoise(NamedTuple):
    """The random numbers of one iteration. A move may use `uniform`, `normal` and `race` freely."""

    choice: Float[Array, " 4"]  # uniform: the move, its ridge, its acceptance, τ's acceptance
    uniform: Float[Array, " 4"]
    race: Float[Array, " p"]  # uniform, one for each input
    normal: Float[Array, " 2*A+2"]  # the last is τ's
    gamma: Float[Array, ""]  # Gamma(κ)


class GibbsNoise(NamedTuple):
    sigma: GammaNoise
    tau: GammaNoise
    uniform: Float[Array, " 3"]  # two to trade τ against the scales, one to swap temperatures
    normal: Float[Array, " 1+d"]


def sweep_noise(
    key: Array, sampler: "Sampler", steps: int, inputs: int, columns: int, concentration: Array
) -> tuple[StepNoise, GibbsNoise]:
    tries = GAMMA_TRIES if sampler.draws_gammas else 0
    uniforms = [(steps, 4), (steps, 4), (steps, inputs), (steps, tries + 1), (2, GAMMA_TRIES + 1)]
    uniforms.append((1, 3))
    normals = [(steps, 2 * sampler.structure.input_slots + 2), (steps, tries), (2, GAMMA_TRIES)]
    normals.append((1, 1 + columns))
    count = sum(rows * width for rows, width in uniforms)
    total = count + sum(rows * width for rows, width in normals)
    with jax.threefry_partitionable(True):
        bits = jax.random.bits(key, (total,), jnp.uint64)
    flat = ((bits >> 12).astype(jnp.float64) + 0.5) * 2.0**-52  # strictly inside (0, 1)
    choice, uniform, race, step_u, gibbs_u, spare = _cut(flat[:count], uniforms)
    gaussian = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * flat[count:] - 1)
    normal, step_z, gibbs_z, coefficients = _cut(gaussian, normals)
    step_gamma = gamma(concentration, GammaNoise(step_z, step_u)) if tries else jnp.zeros(steps)
    sigma, tau = (GammaNoise(gibbs_z[i], gibbs_u[i]) for i in range(2))
    return (
        StepNoise(choice, uniform, race, normal, step_gamma),
        GibbsNoise(sigma, tau, spare[0], coefficients[0]),
    )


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


def _cut(flat: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    pieces, start = [], 0
    for rows, width in shapes:
        pieces.append(flat[start : start + rows * width].reshape(rows, width))
        start += rows * width
    return pieces
