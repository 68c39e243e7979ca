"""A Hamiltonian Monte Carlo step for the GP's continuous hyperparameters and τ.

Warm-up tunes the step size and a diagonal mass matrix. It sees too few draws to estimate their
variances, so the mass comes from the gradients along each trajectory: under a normal distribution,
a coordinate's conditional precision is the mean square of its partial derivative.

τ is the prior variance of the ridges' coefficients over the noise variance. The gain is the step
size of the tuning, and is zero after warm-up.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.posterior import KernelPosterior, Point
from bppr_jax.model.numerics.variates import normals, uniforms

TARGET_ACCEPTANCE = 0.7
INITIAL_STEP_SIZE, INITIAL_MASS = 0.2, 4.0
# Rounding error in a nearly singular covariance causes rejections that no smaller step would avoid.
STEP_SIZE_BOUNDS = 0.02, 1.0
# Each trajectory takes the tuned step size times a log-uniform factor, of up to this either way.
# Small steps let a chain go on where the density is more curved than it was in warm-up.
MAX_JITTER = 3.0
# A coordinate in which the density is flat still gets this mass.
MIN_MASS = 0.25
# A trajectory's gradients count as at most this many times the mass, since it may be diverging.
MAX_MASS_RATIO = 20.0
# The errors in the energy beyond which a trajectory's gradients are ignored, and it is divergent.
MAX_USEFUL_ERROR, DIVERGENT_ERROR = 10.0, 1000.0


class HamiltonianState(NamedTuple):
    """What a replica keeps from one Hamiltonian step to the next."""

    log_step_size: Float[Any, ""]
    mass: Float[Any, " coordinates"]
    diverged: Float[Any, ""]  # 1 if the last trajectory did, and otherwise 0

    @classmethod
    def initial(cls, num_coordinates: int) -> "HamiltonianState":
        """Return the state before any tuning, as NumPy arrays."""
        mass = np.full(num_coordinates, INITIAL_MASS)
        return cls(np.array(np.log(INITIAL_STEP_SIZE)), mass, np.zeros(()))


def hamiltonian_step(
    posterior: KernelPosterior, start: Point, state: HamiltonianState, gain: Array, key: Array
) -> tuple[Point, HamiltonianState]:
    """Return the point after one trajectory, and the state with any further tuning."""
    from blackjax.mcmc.integrators import IntegratorState, velocity_verlet

    point_at, num_coordinates = start.displaced(posterior.prior.allowed_inputs), len(state.mass)
    randoms = uniforms(key, num_coordinates + 2)
    momentum, (for_jitter, for_acceptance) = normals(randoms[2:]), randoms[:2]
    step_size = jnp.exp(state.log_step_size + np.log(MAX_JITTER) * (2 * for_jitter - 1))

    # The position is a displacement from the start, scaled so that its mass matrix is the identity.
    def log_density(position: Array) -> Array:
        return posterior.log_density(point_at(position / jnp.sqrt(state.mass)))

    leapfrog: Any = velocity_verlet(log_density, kinetic_energy)

    def advance(present: Any, step_size: Array) -> Any:
        present = leapfrog(present, step_size)
        energy = kinetic_energy(present.momentum) - present.logdensity
        return present, (energy, present.logdensity_grad)

    # A first step of length zero evaluates the density and its gradient at the start. A separate
    # evaluation would compile them twice.
    zeros = jnp.zeros(num_coordinates)
    step_sizes = step_size * (np.arange(posterior.hyperprior.leapfrog_steps + 1) > 0)
    unevaluated = IntegratorState(zeros, momentum, jnp.zeros(()), zeros)
    end, (energies, gradients) = lax.scan(advance, unevaluated, step_sizes)

    # A failed factorisation gives NaN, which counts as an infinite error.
    errors = jnp.where(jnp.isnan(energies - energies[0]), jnp.inf, energies - energies[0])
    acceptance = jnp.exp(-jnp.maximum(errors[-1], 0))
    displacement = end.position / jnp.sqrt(state.mass)
    accepted = (for_acceptance < acceptance) & posterior.allows(point_at(displacement), start)
    log_step_size = state.log_step_size + 3 * gain * (acceptance - TARGET_ACCEPTANCE)
    return point_at(jnp.where(accepted, displacement, 0.0)), HamiltonianState(
        log_step_size=jnp.clip(log_step_size, *np.log(STEP_SIZE_BOUNDS)),
        mass=_tuned_mass(state.mass, gradients, errors, gain),
        diverged=(errors[-1] > DIVERGENT_ERROR).astype(float),
    )


def kinetic_energy(momentum: Array) -> Array:
    """Return the kinetic energy under a mass matrix that is the identity."""
    return momentum @ momentum / 2


def _tuned_mass(
    mass: Array, gradients: Float[Array, "steps coordinates"], errors: Array, gain: Array
) -> Array:
    """Move the mass towards the mean square of a trajectory's gradients, which are in its units.

    The first point with a large error still counts, because it shows which coordinates are stiff.
    """
    is_useful = jnp.append(0.0, jnp.abs(errors[:-1])) < MAX_USEFUL_ERROR
    squares = jnp.where(is_useful[:, None] & jnp.isfinite(gradients), gradients**2, 0.0)
    ratio = jnp.minimum(jnp.sum(squares, axis=0) / jnp.sum(is_useful), MAX_MASS_RATIO)
    return jnp.maximum(mass * (1 + gain * (ratio - 1)), MIN_MASS)
