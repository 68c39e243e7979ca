"""A chunk: the run of sweeps that one call of the compiled sampler makes.

A sweep is a run of proposals for the terms of f, and then a Gibbs step. The residual is the model
of what those terms leave: noise, and perhaps a GP. A chain runs out of slots when its arrays have
no room for another term. The caller then enlarges them and repeats the chunk.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bppr_jax.mcmc.chain import ChainInfo, ChainState, build_states, sweep_chain
from bppr_jax.mcmc.held_out import held_out_log_density
from bppr_jax.mcmc.plan import SweepSettings
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.residual import update_residual
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import take
from bppr_jax.model.problem import Problem

# Folded into the key of a period's last sweep, this gives the key of the residual's update.
RESIDUAL_KEY = 2**31


def run_chunk(
    sampler: Sampler,
    sweeps: SweepSettings,
    problem: Problem,
    proposal_weights: ProposalWeights,
    key_data: Array,
    chain: ChainState,
) -> tuple[ChainState, ChainInfo]:
    """Run one chain through these sweeps. The arrays of the `ChainInfo` run over the sweeps.

    The sweeps between two updates of the residual are a period. The data are whitened, and the
    basis matrix is built from scratch, once at the start of each period.
    """
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    residual = sampler.structure.residual

    def run_period(carry: tuple[ChainState, Array], sweeps: SweepSettings) -> tuple[Any, ChainInfo]:
        chain, ran_out_of_slots = carry
        problems, states = build_states(sampler, problem, chain)

        def run_sweep(carry: Any, settings: SweepSettings) -> tuple[Any, ChainInfo]:
            chain, states, ran_out_of_slots = carry
            if not sampler.vectorized:  # Skip the steps of a chunk that will be run again anyway.
                num_steps = jnp.where(ran_out_of_slots, 0, settings.num_steps)
                settings = settings._replace(num_steps=num_steps)
            chain, states, info = sweep_chain(
                sampler, problems, proposal_weights, key, chain, states, settings
            )
            return (chain, states, ran_out_of_slots | info.ran_out_of_slots), info

        start = chain, states, ran_out_of_slots
        (chain, states, ran_out_of_slots), info = lax.scan(run_sweep, start, sweeps)
        if chain.hamiltonian:  # in which case there is a single replica
            whitening, state = take((problems.by_replica, states), jnp.int32(0))
            value = held_out_log_density(
                problems.with_whitening(whitening), state, info.draw.sigma[-1]
            )
            info = info._replace(held_out_log_density=jnp.full(len(sweeps.number), value))
        if residual.is_sampled:
            update_key = jax.random.fold_in(
                jax.random.fold_in(key, sweeps.number[-1]), RESIDUAL_KEY
            )
            residuals, sigma, gain = info.residuals[-1], info.draw.sigma[-1], sweeps.gain[-1]
            chain = update_residual(
                sampler, problem, problems, update_key, chain, states, residuals, sigma, gain
            )
        # Nothing else reads the residuals, so they are not returned.
        return (chain, ran_out_of_slots), info._replace(residuals=info.residuals[:, :0])

    start = chain, jnp.bool_(False)
    if not residual.is_sampled:
        (chain, _), info = run_period(start, sweeps)
        return chain, info
    periods = jax.tree.map(lambda array: array.reshape(-1, residual.period), sweeps)
    (chain, _), info = lax.scan(run_period, start, periods)
    return chain, jax.tree.map(lambda array: lax.collapse(array, 0, 2), info)
