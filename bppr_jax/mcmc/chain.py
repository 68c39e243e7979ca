"""A chain: its replicas, one for each temperature, and what warm-up tunes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.moves import changes
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, build_state, column_axis, no_ridges, take
from bppr_jax.mcmc.sweep import sweep
from bppr_jax.mcmc.tempering import Ladder, SwapInfo, heats, swap_rungs, tune_ladder
from bppr_jax.model.draw import Draw
from bppr_jax.model.noise import Fitted, Named
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure


class Chain(NamedTuple):
    """The whole state of a chain without its cache: small enough to keep, copy and save."""

    ridges: Ridge  # leading axes: replica, slot
    tau: Float[Array, " replicas"]
    ladder: Ladder
    log_step: Float[Array, " rungs"]
    latent: Named  # the residual's unknowns, which the replicas share


class ChainInfo(NamedTuple):
    """What a sweep showed; the draw and the moves are those of the posterior's rung."""

    draw: Draw
    parameters: Named  # the residual's, which go with the draw
    errors: Float[Array, " n"]  # what it leaves of y; empty unless the residual is sampled
    moves: Int[Array, "2 moves"]
    swaps: SwapInfo
    full: Bool[Array, ""]


def initial_chain(structure: Structure, problem: Problem, replicas: int) -> Chain:
    """No ridges, as in the paper. The arrays are on the host and have no slots yet."""
    tau = float(problem.tau_scale) / float(problem.tau_shape)
    host: Any = np
    ladder = Ladder(
        rung=host.arange(replicas, dtype=np.int32),
        heading=host.zeros(replicas, np.int32),
        log_gaps=host.full(replicas - 1, -2.0),
    )
    ridges = no_ridges(structure, (replicas, 0))
    latent = structure.residual.start(problem)
    return Chain(ridges, host.full(replicas, tau), ladder, host.full(replicas, -3.0), latent)


def build_states(sampler: Sampler, problem: Problem, chain: Chain) -> tuple[Problem, State]:
    """The problem as the chain's residual whitens it, and every replica's cache on that."""
    problem = sampler.structure.residual.view(problem, chain.latent, not sampler.vectorized)

    def build(ridges: Ridge, tau: Array) -> State:
        return build_state(sampler.structure, problem, ridges, tau)

    return problem, map_lanes(sampler, build, chain.ridges, chain.tau)


def advance(
    sampler: Sampler,
    problem: Problem,
    key: Array,
    chain: Chain,
    states: State,
    index: Array,
    length: Array,
    gain: Array,
) -> tuple[Chain, State, ChainInfo]:
    """Sweep number `index` of every replica, then swaps. `gain` is zero after warm-up."""
    ladder, replicas = chain.ladder, len(chain.tau)

    def one(replica: Array, state: State, heat: Array, log_step: Array) -> Any:
        own_key = jax.random.fold_in(key, index * replicas + replica)
        return sweep(sampler, problem, own_key, state, length, heat, log_step)

    settings = heats(ladder)[ladder.rung], chain.log_step[ladder.rung]
    states, info = map_lanes(sampler, one, jnp.arange(replicas), states, *settings)
    draw, moves = take((info.draw, info.moves), jnp.argmin(ladder.rung))
    log_step = _tune_step(sampler, chain, info.moves, gain)
    swaps = SwapInfo(jnp.zeros(0), jnp.int32(0))
    if replicas > 1:
        ladder, swaps = swap_rungs(ladder, info.log_fit, info.uniform, index % 2)
        ladder = tune_ladder(ladder, swaps.rates, gain, problem.num_rows, sampler.tuning)
    residual = sampler.structure.residual
    parameters, errors = residual.parameters(problem, chain.latent), info.errors[0]
    chain = Chain(states.ridges, states.tau, ladder, log_step, chain.latent)
    errors = errors if residual.sampled else errors[:0]
    return chain, states, ChainInfo(draw, parameters, errors, moves, swaps, jnp.any(info.full))


def update_residual(
    sampler: Sampler, problem: Problem, key: Array, chain: Chain, states: State, errors: Array
) -> Chain:
    """For a `sampled` residual, which has one replica. This outdates the problem and the states."""
    columns = jnp.moveaxis(states.columns[0], column_axis(problem), 0)
    fitted = Fitted(errors, columns, states.factor.root[0])
    return chain._replace(
        latent=sampler.structure.residual.update(problem, chain.latent, fitted, key)
    )


def _tune_step(sampler: Sampler, chain: Chain, moves: Array, gain: Array) -> Array:
    """Robbins–Monro on each rung's step, towards the target acceptance of `turn`."""
    scheduled = [entry.move for entry in sampler.schedule]
    if changes.turn not in scheduled:
        return chain.log_step
    tried, accepted = moves[:, :, scheduled.index(changes.turn)].T.astype(float)
    error = (accepted - sampler.tuning.turn_rate * tried) / jnp.maximum(tried, 1)
    return jnp.clip(chain.log_step.at[chain.ladder.rung].add(4 * gain * error), -16.0, 0.0)


def map_lanes(sampler: Sampler, function: Any, *arguments: Any) -> Any:
    """`vmap`, or its result one entry at a time, so that each can skip work it does not need."""
    if sampler.vectorized:
        return jax.vmap(function)(*arguments)
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return lax.map(lambda entry: function(*entry), arguments)
    result = function(*jax.tree.map(lambda array: array[0], arguments))
    return jax.tree.map(lambda array: array[None], result)
