"""Moves of τ beyond its Gibbs step. A sampler has one, for each iteration or for each sweep."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.randomness import StepNoise
from bppr_jax.mcmc.state import State
from bppr_jax.model.likelihood import log_fit
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure


def _stay(structure: Structure, problem: Problem, state: State, *_: object) -> State:
    return state


class TauMove(NamedTuple):
    each_step: Callable[[Structure, Problem, State, StepNoise, Array], State] = _stay
    each_sweep: Callable[[Structure, Problem, State, Array], State] = _stay


def trade_tau(structure: Structure, problem: Problem, state: State, uniform: Array) -> State:
    """Multiply every ridge's scale by a factor and divide τ by its square.

    The likelihood sees only their products, so the Gibbs step alone would move τ very slowly.
    The factor is proposed evenly over all that keeps the scales in range. The caller refactorises.
    """
    ridges, prior = state.ridges, structure.ridge_prior
    least = -jnp.min(jnp.where(ridges.active, ridges.scale, 1.0))
    most = 1 - jnp.max(jnp.where(ridges.active, ridges.scale, 0.0))
    shift = least + uniform[0] * (most - least)
    before, after = (prior.log_scale(ridges._replace(scale=place)) for place in (0 * shift, shift))
    factor = jnp.exp(after - before)
    tau = state.tau / factor**2
    log_ratio = problem.log_prior_tau(tau) - problem.log_prior_tau(state.tau)
    accepted = (jnp.log(uniform[1]) < log_ratio) & (tau < prior.max_tau(problem.num_rows))
    factor = jnp.where(accepted, factor, 1.0)
    return state._replace(
        ridges=ridges._replace(scale=ridges.scale + accepted * ridges.active * shift),
        tau=jnp.where(accepted, tau, state.tau),
        shapes=state.shapes._replace(transform=state.shapes.transform * factor),
        columns=state.columns * factor,
        gram=state.gram * factor**2,
        response=state.response * factor,
    )


def walk_tau(
    structure: Structure, problem: Problem, state: State, noise: StepNoise, heat: Array
) -> State:
    """A Metropolis step in log τ with β and σ² integrated out.

    It is for a prior that adds nothing to B'B, and then needs no linear algebra. So τ moves at
    every iteration, as in the paper.
    """
    count = 1 + jnp.sum(state.shapes.width)

    def log_density(tau: Array) -> Array:
        fit = log_fit(structure, problem, state.factor.whitened, tau)
        penalty = structure.ridge_prior.log_penalty_change(jnp.zeros(()), count, tau)
        return problem.log_prior_tau(tau) + heat * fit + penalty

    proposed = state.tau * jnp.exp(2.4 * noise.normal[-1] / jnp.sqrt(problem.tau_shape + count / 2))
    accepted = jnp.log(noise.choice[3]) < log_density(proposed) - log_density(state.tau)
    return state._replace(tau=jnp.where(accepted, proposed, state.tau))
