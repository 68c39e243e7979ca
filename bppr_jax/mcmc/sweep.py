"""A sweep: a run of steps of one replica, followed by the Gibbs step.

A step is one Metropolis–Hastings proposal for a term of f, such as a ridge function, in one slot of
a padded array. The Gibbs step draws the noise's sd σ, the coefficients and their prior variance. A
replica is a chain's copy at one temperature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.gibbs import gibbs
from bppr_jax.mcmc.moves.tau import walk_tau
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, take
from bppr_jax.mcmc.step import StepSettings, count_move, step
from bppr_jax.mcmc.vectorized_steps import LoopState, vectorized_steps
from bppr_jax.model.draw import Draw
from bppr_jax.model.likelihood import log_fit
from bppr_jax.model.numerics.tracing import as_one_function
from bppr_jax.model.problem import Problem


class SweepInfo(NamedTuple):
    """The results of one replica's sweep."""

    draw: Draw
    residuals: Float[Array, " n"]  # of that draw, whitened and in units of σ
    move_counts: Int[Array, "2 moves"]  # possible proposals, then accepted ones
    ran_out_of_slots: Bool[Array, ""]  # every slot was taken, although the prior allows more terms
    log_fit: Float[Array, ""]  # the log of the tempered part of the marginal likelihood
    swap_uniform: Float[Array, ""]  # the random number for a swap of temperatures


def sweep(
    sampler: Sampler,
    problem: Problem,
    key: Array,
    state: State,
    num_steps: Array,
    settings: StepSettings,
) -> tuple[State, SweepInfo]:
    """Take `num_steps` steps, which is at most the sampler's sweep length, and a Gibbs step."""
    structure, num_slots = sampler.structure, len(state.terms.size)
    step_randoms, gibbs_randoms = sampler.draw_randoms(
        key, settings.proposal_weights, sampler.sweep_length, len(state.response)
    )

    def take_step(index: Array, loop: LoopState) -> LoopState:
        randoms = take(step_randoms, index)
        state, info = step(sampler, problem, loop.state, randoms, settings)
        if randoms.tau_walk:
            temperature = settings.inverse_temperature
            state = walk_tau(structure, problem, state, randoms.tau_walk, temperature)
        was_full = loop.was_full | jnp.all(state.terms.active)
        return LoopState(state, count_move(loop.move_counts, info), was_full)

    start = LoopState(state, jnp.zeros((2, len(sampler.schedule)), jnp.int32), jnp.bool_(False))
    if sampler.vectorized:
        end = vectorized_steps(sampler, problem, start, step_randoms, num_steps, settings)
    elif sampler.one_function:
        end = as_one_function(lax.fori_loop, jnp.int32(0), num_steps, take_step, start)
    else:
        end = lax.fori_loop(jnp.int32(0), num_steps, take_step, start)

    state, draw, residuals = gibbs(
        sampler, problem, end.state, gibbs_randoms, settings.inverse_temperature
    )
    fit = log_fit(structure, problem, state.factor.effects, state.tau)
    return state, SweepInfo(
        draw=draw,
        residuals=residuals,
        move_counts=end.move_counts,
        ran_out_of_slots=end.was_full & (num_slots < problem.prior.max_terms),
        log_fit=fit - problem.whitened.log_det / 2,
        swap_uniform=gibbs_randoms.swap,
    )
