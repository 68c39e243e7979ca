"""Moves of τ in addition to its Gibbs step. A sampler makes one of these two.

τ is the prior variance of the terms' coefficients over the noise variance.

A term is a ridge function or a box. B is the basis matrix of all the terms, and β are its
coefficients. A sweep is a run of proposals for the terms, and then the Gibbs step.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.mcmc.randomness import TauWalkRandoms
from bppr_jax.mcmc.state import State
from bppr_jax.model.likelihood import log_fit
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure

# The names that saved files know them by.
TRADE, WALK = "trade", "walk"


def trade_tau(
    structure: Structure, problem: Problem, state: State, uniforms: Float[Array, " 2"]
) -> State:
    """Multiply every term's prior sd by one factor, and divide τ by its square, once a sweep.

    The likelihood depends only on their products, so the Gibbs step alone would move τ very
    slowly. A term's `scale` is the position of its log prior sd within that sd's range, from 0 to
    1. One shift of them all is proposed, uniformly among those that keep every position in [0, 1].
    The caller must factorise the returned state again.
    """
    terms, ridge_prior, prior = state.terms, structure.ridge_prior, problem.prior
    for_shift, for_acceptance = uniforms
    lowest_shift = -jnp.min(jnp.where(terms.active, terms.scale, 1.0))
    highest_shift = 1 - jnp.max(jnp.where(terms.active, terms.scale, 0.0))
    shift = lowest_shift + for_shift * (highest_shift - lowest_shift)
    factor = jnp.exp(ridge_prior.log_scale(shift) - ridge_prior.log_scale(jnp.zeros_like(shift)))
    tau = state.tau / factor**2
    log_ratio = prior.log_density_of_log_tau(tau) - prior.log_density_of_log_tau(state.tau)
    is_allowed = tau < ridge_prior.max_tau(problem.data.num_rows)
    accepted = is_allowed & (jnp.log(for_acceptance) < log_ratio)
    factor = jnp.where(accepted, factor, 1.0)
    return state._replace(
        terms=terms._replace(scale=terms.scale + accepted * terms.active * shift),
        tau=jnp.where(accepted, tau, state.tau),
        specs=state.specs._replace(transform=state.specs.transform * factor),
        columns=state.columns * factor,
        gram=state.gram * factor**2,
        response=state.response * factor,
    )


def walk_tau(
    structure: Structure,
    problem: Problem,
    state: State,
    randoms: TauWalkRandoms,
    inverse_temperature: Array,
) -> State:
    """Take a random-walk Metropolis step in log τ, with β and σ² integrated out.

    This is for a prior that adds nothing to B'B, under which it needs no linear algebra. So τ can
    move at every step, as it does in the paper.
    """
    num_coefficients = 1 + jnp.sum(state.specs.num_columns)

    def log_density(tau: Array) -> Array:
        fit = log_fit(structure, problem, state.factor.effects, tau)
        penalty = structure.ridge_prior.log_penalty_change(jnp.zeros(()), num_coefficients, tau)
        return problem.prior.log_density_of_log_tau(tau) + inverse_temperature * fit + penalty

    # 2.4 posterior standard deviations is the usual step for a random walk in one dimension.
    posterior_shape = problem.prior.tau_shape + num_coefficients / 2
    proposed = state.tau * jnp.exp(2.4 * randoms.normal / jnp.sqrt(posterior_shape))
    accepted = jnp.log(randoms.acceptance) < log_density(proposed) - log_density(state.tau)
    return state._replace(tau=jnp.where(accepted, proposed, state.tau))
