"""A sweep: a run of iterations at one temperature, closed by the Gibbs step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.gibbs import gibbs
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, take
from bppr_jax.mcmc.step import count_move, step
from bppr_jax.mcmc.together import steps_together
from bppr_jax.model.draw import Draw
from bppr_jax.model.likelihood import log_fit
from bppr_jax.model.numerics.one_function import as_one_function
from bppr_jax.model.problem import Problem


class SweepInfo(NamedTuple):
    draw: Draw
    errors: Float[Array, " n"]  # what it leaves of y, whitened and in units of σ
    moves: Int[Array, "2 moves"]  # possible proposals, then accepted ones
    full: Bool[Array, ""]  # every slot was taken, below M_max: the sweep needs more capacity
    log_fit: Float[Array, ""]
    uniform: Float[Array, ""]  # a spare random number, for a swap of temperatures


def sweep(
    sampler: Sampler,
    problem: Problem,
    key: Array,
    state: State,
    length: Array,
    heat: Array,
    log_step: Array,
) -> tuple[State, SweepInfo]:
    """Run `length` iterations, at most the sampler's sweep length."""
    structure, capacity = sampler.structure, len(state.ridges.size)
    step_noise, gibbs_noise = sampler.noise(
        key, sampler.sweep_length, len(problem.x), len(state.response), problem.concentration
    )

    def iterate(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, moves, full = carry
        noise = take(step_noise, index)
        state, info = step(sampler, problem, state, noise, heat, log_step)
        state = sampler.tau_move.each_step(structure, problem, state, noise, heat)
        return state, count_move(moves, info), full | jnp.all(state.ridges.active)

    start = state, jnp.zeros((2, len(sampler.schedule)), jnp.int32), jnp.bool_(False)
    if sampler.vectorized:
        settings = step_noise, length, heat, log_step
        state, moves, full = steps_together(sampler, problem, start, *settings)
    elif sampler.one_function:
        state, moves, full = as_one_function(lax.fori_loop, jnp.int32(0), length, iterate, start)
    else:
        state, moves, full = lax.fori_loop(jnp.int32(0), length, iterate, start)
    state, draw, errors = gibbs(sampler, problem, state, gibbs_noise, heat)
    fit = log_fit(structure, problem, state.factor.whitened, state.tau) - problem.log_det / 2
    full &= capacity < problem.max_ridges
    return state, SweepInfo(draw, errors, moves, full, fit, gibbs_noise.uniform[2])
