"""A chain, which has a replica for each temperature, and one sweep of all its replicas.

The *residual model* describes what the terms of f leave of y: the noise, and perhaps a GP.

A sweep is a run of proposals for the terms, which are ridge functions and boxes, and then a Gibbs
step. Each term is in a slot of a padded array, and τ scales the prior variance of their
coefficients. The temperatures are the rungs of a ladder, whose rung 0 is the posterior. A `Problem`
holds the data and the prior. The gain is the step size of the tuning, and is zero after warm-up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.gp.hamiltonian import HamiltonianState
from bppr_jax.mcmc.moves import changes
from bppr_jax.mcmc.plan import SweepSettings
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, build_state, take
from bppr_jax.mcmc.step import StepSettings
from bppr_jax.mcmc.sweep import sweep
from bppr_jax.mcmc.tempering import Ladder, SwapInfo, inverse_temperatures, swap_rungs, tune_ladder
from bppr_jax.model.draw import Draw
from bppr_jax.model.gp.hyperprior import Hyperparameters
from bppr_jax.model.noise import NamedArrays
from bppr_jax.model.problem import Problem, Whitened
from bppr_jax.model.terms import Term


class ChainState(NamedTuple):
    """The unknowns of a chain, which are small enough to copy and to save.

    The basis matrix and its factorisation follow from them, and are kept apart in a `State`.
    """

    terms: Term  # padded arrays, whose leading axes are the replica and the term
    tau: Float[Array, " replicas"]
    ladder: Ladder
    log_step: Float[Array, " rungs"]  # the tuned size of a small change of direction
    # What the replicas share: the noise's unknowns, and a kernel that only warm-up changes.
    unknowns: NamedArrays
    hyperparameters: Hyperparameters | None = None  # of each replica, if there is a GP
    hamiltonian: HamiltonianState | None = None  # likewise, if it takes Hamiltonian steps

    @property
    def num_replicas(self) -> int:
        return len(self.tau)


class ChainInfo(NamedTuple):
    """The results of a sweep. The first four fields belong to the replica on rung 0."""

    draw: Draw
    parameters: NamedArrays  # of the residual model, which go with the draw
    residuals: Float[Array, " n"]  # of the draw; empty unless the residual model has unknowns
    # By move: the proposals that could be made at all (a death needs a term), and those accepted.
    move_counts: Int[Array, "2 moves"]
    swaps: SwapInfo
    ran_out_of_slots: Bool[Array, ""]
    # Beside a sampled kernel, the rows' leave-one-out log density when the sweep's period ended.
    held_out_log_density: Float[Array, ""] | None = None

    def without_draws(self) -> "ChainInfo":
        """Return only what warm-up reads, so that less is copied from the device."""
        large: dict[str, Any] = dict.fromkeys(
            ["kind", "inputs", "weights", "knots", "coefficients"]
        )
        return self._replace(draw=self.draw._replace(**large), parameters={})


class ReplicaWhitening(NamedTuple):
    """The parts of a problem that differ between replicas when each samples its own kernel."""

    whitened: Whitened
    tau_scale: Array


class ReplicaProblems(NamedTuple):
    """The data and the prior, with y whitened by each replica's covariance of GP plus noise."""

    shared: Problem
    by_replica: ReplicaWhitening | None  # None unless the kernel is sampled

    def with_whitening(self, whitening: ReplicaWhitening | None) -> Problem:
        """Return the problem of one replica, given its entry of `by_replica`."""
        if whitening is None:
            return self.shared
        problem = self.shared._replace(whitened=whitening.whitened)
        return problem.with_prior(tau_scale=whitening.tau_scale)


def build_states(
    sampler: Sampler, problem: Problem, chain: ChainState
) -> tuple[ReplicaProblems, State]:
    """Whiten the problem for each replica, and build its `State`: the basis and its factors."""
    structure, residual = sampler.structure, sampler.structure.residual
    shared = residual.whiten_noise(problem, chain.unknowns)
    if not residual.hyperprior:
        shared = residual.whiten_gp(shared, chain.unknowns, None, sampler.vectorized)

    def build(
        terms: Term, tau: Array, hyperparameters: Hyperparameters | None
    ) -> tuple[ReplicaWhitening | None, State]:
        if not residual.hyperprior:
            return None, build_state(structure, shared, terms, tau)
        problem = residual.whiten_gp(shared, chain.unknowns, hyperparameters, sampler.vectorized)
        whitening = ReplicaWhitening(problem.whitened, problem.prior.tau_scale)
        return whitening, build_state(structure, problem, terms, tau)

    by_replica, states = map_batch(sampler, build, chain.terms, chain.tau, chain.hyperparameters)
    return ReplicaProblems(shared, by_replica), states


def sweep_chain(
    sampler: Sampler,
    problems: ReplicaProblems,
    proposal_weights: ProposalWeights,
    key: Array,
    chain: ChainState,
    states: State,
    settings: SweepSettings,
) -> tuple[ChainState, State, ChainInfo]:
    """Run one sweep of every replica, offer swaps of their temperatures, and tune."""
    ladder, residual = chain.ladder, sampler.structure.residual

    def sweep_replica(
        replica: Array, whitening: Any, state: State, inverse_temperature: Array, log_step: Array
    ) -> Any:
        return sweep(
            sampler,
            problems.with_whitening(whitening),
            jax.random.fold_in(key, settings.number * chain.num_replicas + replica),
            state,
            settings.num_steps,
            StepSettings(proposal_weights, inverse_temperature, log_step),
        )

    states, info = map_batch(
        sampler,
        sweep_replica,
        jnp.arange(chain.num_replicas),
        problems.by_replica,
        states,
        inverse_temperatures(ladder)[ladder.rung],
        chain.log_step[ladder.rung],
    )
    draw, move_counts, hyperparameters = take(
        (info.draw, info.move_counts, chain.hyperparameters), ladder.posterior_replica
    )
    parameters = residual.draw_parameters(problems.shared, chain.unknowns, hyperparameters)
    if chain.hamiltonian:  # in which case there is a single replica
        parameters["diverging"] = chain.hamiltonian.diverged[0]
    # Only an update of the noise reads the residuals, and such a chain has a single replica.
    residuals = info.residuals[0] if residual.is_sampled else jnp.zeros(0)

    log_step = _tuned_log_step(sampler, chain, info.move_counts, settings.gain)
    swaps = SwapInfo(jnp.zeros(0), jnp.int32(0))
    if chain.num_replicas > 1:
        ladder, swaps = swap_rungs(ladder, info.log_fit, info.swap_uniform, settings.number % 2)
        num_rows = problems.shared.data.num_rows
        ladder = tune_ladder(ladder, swaps.rates, settings.gain, num_rows, sampler.tuning)
    chain = chain._replace(terms=states.terms, tau=states.tau, ladder=ladder, log_step=log_step)
    ran_out = jnp.any(info.ran_out_of_slots)
    return chain, states, ChainInfo(draw, parameters, residuals, move_counts, swaps, ran_out)


def _tuned_log_step(
    sampler: Sampler, chain: ChainState, move_counts: Int[Array, "replicas 2 moves"], gain: Array
) -> Array:
    """Tune the size of `turn`, the move that changes a ridge's direction a little.

    Each rung's step size takes a Robbins–Monro step towards the target acceptance rate.
    """
    if changes.turn not in sampler.moves:
        return chain.log_step
    proposed, accepted = move_counts[:, :, sampler.moves.index(changes.turn)].T.astype(float)
    excess_rate = (accepted - sampler.tuning.turn_rate * proposed) / jnp.maximum(proposed, 1)
    return jnp.clip(chain.log_step.at[chain.ladder.rung].add(4 * gain * excess_rate), -16.0, 0.0)


def map_batch(sampler: Sampler, function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function along the leading axis of its arguments, which runs over chains or replicas.

    Unless the sampler is vectorized, they run in turn, so that each can skip work it does not need.
    """
    if sampler.vectorized:
        return jax.vmap(function)(*arguments)
    batch_size = len(jax.tree.leaves(arguments)[0])
    if batch_size > 1:
        return lax.map(lambda entries: function(*entries), arguments)
    result = function(*jax.tree.map(lambda array: array[0], arguments))
    return jax.tree.map(lambda array: array[None], result)
