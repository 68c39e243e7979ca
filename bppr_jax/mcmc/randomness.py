"""Random numbers, drawn for a whole sweep in one call.

Each use of a JAX generator costs compile time and a few microseconds, so a sweep draws one flat
array and cuts it up. The coefficients' share comes last: no other number then depends on the
capacity, and theirs only grow in count.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics import variates
from bppr_jax.model.numerics.variates import GAMMA_TRIES, GammaNoise, gamma


class StepNoise(NamedTuple):
    """The random numbers of one iteration. A move may use `uniform`, `normal` and `race` freely."""

    choice: Float[Array, " 4"]  # the move, its slot, its acceptance; a box's move or τ's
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
    key: Array, steps: int, slots: int, inputs: int, columns: int, concentration: Array | None
) -> tuple[StepNoise, GibbsNoise]:
    """For ridges of `slots` inputs. Without a `concentration`, no step gets a gamma variable."""
    tries = 0 if concentration is None else GAMMA_TRIES
    uniforms = [(steps, 4), (steps, 4), (steps, inputs), (steps, tries + 1), (2, GAMMA_TRIES + 1)]
    uniforms.append((1, 3))
    normals = [(steps, 2 * slots + 2), (steps, tries), (2, GAMMA_TRIES)]
    normals.append((1, 1 + columns))
    count = sum(rows * width for rows, width in uniforms)
    total = count + sum(rows * width for rows, width in normals)
    flat = variates.uniforms(key, total)
    choice, uniform, race, step_u, gibbs_u, spare = _cut(flat[:count], uniforms)
    normal, step_z, gibbs_z, coefficients = _cut(variates.normals(flat[count:]), normals)
    step_gamma = (
        jnp.zeros(steps)
        if concentration is None
        else gamma(concentration, GammaNoise(step_z, step_u))
    )
    sigma, tau = (GammaNoise(gibbs_z[i], gibbs_u[i]) for i in range(2))
    return (
        StepNoise(choice, uniform, race, normal, step_gamma),
        GibbsNoise(sigma, tau, spare[0], coefficients[0]),
    )


def _cut(flat: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    pieces, start = [], 0
    for rows, width in shapes:
        pieces.append(flat[start : start + rows * width].reshape(rows, width))
        start += rows * width
    return pieces
