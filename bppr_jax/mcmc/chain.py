"""A chain: its replicas, one for each temperature, and what warm-up tunes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.moves import changes
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, build_state, no_ridges, take
from bppr_jax.mcmc.sweep import sweep
from bppr_jax.mcmc.tempering import Ladder, SwapInfo, heats, swap_rungs, tune_ladder
from bppr_jax.model.draw import Draw
from bppr_jax.model.gp.sampling import Unknowns
from bppr_jax.model.noise import Named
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
    kernels: Unknowns | None = None  # each replica's, if the kernel is sampled


class ChainInfo(NamedTuple):
    """What a sweep showed; the draw and the moves are those of the posterior's rung."""

    draw: Draw
    parameters: Named  # the residual's, which go with the draw
    errors: Float[Array, " n"]  # what it leaves of y; empty unless the residual is sampled
    moves: Int[Array, "2 moves"]
    swaps: SwapInfo
    full: Bool[Array, ""]

    def without_draws(self) -> "ChainInfo":
        """All that warm-up reads."""
        left_out: dict[str, Any] = dict.fromkeys(Draw._fields[4:])
        return self._replace(draw=self.draw._replace(**left_out), parameters={})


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
    kernels = None
    if sampler := structure.residual.kernel_sampler:
        kernels = jax.tree.map(lambda array: np.stack([array] * replicas), sampler.start(problem))
        tau = min(
            tau * np.exp(kernels.log_size[0]), structure.ridge_prior.max_tau(problem.num_rows) / 2
        )
    return Chain(
        ridges, host.full(replicas, tau), ladder, host.full(replicas, -3.0), latent, kernels
    )


class Views(NamedTuple):
    """The problem as each replica's residual whitens it."""

    shared: Problem
    own: dict[str, Any]  # the fields that differ, by replica

    def of(self, own: dict[str, Any]) -> Problem:
        return self.shared._replace(**own)


def build_states(sampler: Sampler, problem: Problem, chain: Chain) -> tuple[Views, State]:
    """Every replica's view of the problem, and its cache on that."""
    residual, may_skip = sampler.structure.residual, not sampler.vectorized
    shared = problem if chain.kernels else residual.view(problem, chain.latent, None, may_skip)

    def build(ridges: Ridge, tau: Array, kernel: Unknowns | None) -> tuple[dict[str, Any], State]:
        seen = residual.view(problem, chain.latent, kernel, may_skip) if kernel else shared
        own = {name: v for name, v in seen._asdict().items() if v is not getattr(shared, name)}
        return own, build_state(sampler.structure, seen, ridges, tau)

    own, states = map_lanes(sampler, build, chain.ridges, chain.tau, chain.kernels)
    return Views(shared, own), states


def advance(
    sampler: Sampler,
    views: Views,
    key: Array,
    chain: Chain,
    states: State,
    index: Array,
    length: Array,
    gain: Array,
) -> tuple[Chain, State, ChainInfo]:
    """Sweep number `index` of every replica, then swaps. `gain` is zero after warm-up."""
    ladder, replicas = chain.ladder, len(chain.tau)

    def one(replica: Array, own: Any, state: State, heat: Array, log_step: Array) -> Any:
        own_key = jax.random.fold_in(key, index * replicas + replica)
        return sweep(sampler, views.of(own), own_key, state, length, heat, log_step)

    settings = heats(ladder)[ladder.rung], chain.log_step[ladder.rung]
    states, info = map_lanes(sampler, one, jnp.arange(replicas), views.own, states, *settings)
    kept = info.draw, info.moves, views.own, chain.kernels
    draw, moves, own, kernel = take(kept, jnp.argmin(ladder.rung))
    problem = views.of(own)
    log_step = _tune_step(sampler, chain, info.moves, gain)
    swaps = SwapInfo(jnp.zeros(0), jnp.int32(0))
    if replicas > 1:
        ladder, swaps = swap_rungs(ladder, info.log_fit, info.uniform, index % 2)
        ladder = tune_ladder(ladder, swaps.rates, gain, problem.num_rows, sampler.tuning)
    residual = sampler.structure.residual
    parameters, errors = residual.parameters(problem, chain.latent, kernel), info.errors[0]
    chain = chain._replace(ridges=states.ridges, tau=states.tau, ladder=ladder, log_step=log_step)
    errors = errors if residual.sampled else errors[:0]
    return chain, states, ChainInfo(draw, parameters, errors, moves, swaps, jnp.any(info.full))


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
