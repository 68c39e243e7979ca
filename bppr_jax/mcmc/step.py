"""One step of the sampler: propose a term for a slot, score it, and accept or reject it.

Every move is scored in the same way, as the replacement of one slot's block of columns. A birth
replaces an empty block, and a death puts an empty one in.

A term is a ridge function or a box, and each of those two sorts is a family. A slot is a place for
one term in a padded array, and its block is its K columns of the basis matrix B. Tempering acts on
the fit factor, which is the part of the marginal likelihood that depends on y.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.moves.proposal import Context, Proposal, only_if
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.randomness import MoveRandoms, StepRandoms
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.schedule import BIRTHS
from bppr_jax.mcmc.state import State, column_axis, cross_products, in_storage_order
from bppr_jax.model.basis import Block, block_columns, build_block, empty_block
from bppr_jax.model.likelihood import (
    Exchange,
    exchange,
    exchanged_factor,
    log_fit,
    log_penalty_change,
)
from bppr_jax.model.numerics.second_forms import combine_rows, entry
from bppr_jax.model.numerics.small_matrices import weighted_choice
from bppr_jax.model.problem import Problem
from bppr_jax.model.terms import Term


class StepSettings(NamedTuple):
    """What a replica's steps depend on, besides the problem and the state."""

    proposal_weights: ProposalWeights
    inverse_temperature: Float[Array, ""]  # the power on the marginal likelihood's fit factor
    log_step: Float[Array, ""]  # the tuned size of a small change of direction


class StepInfo(NamedTuple):
    """What happened in one step."""

    move: Int[Array, ""]  # its index in the schedule
    was_possible: Bool[Array, ""]
    accepted: Bool[Array, ""]


class Candidate(NamedTuple):
    """A proposed term, with all that is needed to write it into the state."""

    slot: Array
    term: Term
    block: Block
    cross_products: Float[Array, "K d"]  # of the block's columns with the present ones
    change: Exchange  # what the new block would do to the factorised posterior


def step(
    sampler: Sampler, problem: Problem, state: State, randoms: StepRandoms, settings: StepSettings
) -> tuple[State, StepInfo]:
    """Take one Metropolis–Hastings step."""
    candidate, info = decide(sampler, problem, state, randoms, settings)
    commit = partial(_commit, sampler, problem, candidate)
    state, accepted = _commit_if(info.accepted, commit, state)
    return state, info._replace(accepted=accepted)


def count_move(counts: Int[Array, "2 moves"], info: StepInfo) -> Array:
    """Add a step to the counts of each move's possible proposals, and of its accepted ones."""
    outcomes = jnp.stack([info.was_possible, info.accepted])
    return counts + (outcomes[:, None] & (jnp.arange(counts.shape[1]) == info.move))


def decide(
    sampler: Sampler, problem: Problem, state: State, randoms: StepRandoms, settings: StepSettings
) -> tuple[Candidate, StepInfo]:
    """Propose a term and decide whether to accept it, without changing the state."""
    move, slot, proposal = propose(sampler, problem, state.terms, randoms, settings)
    is_possible = proposal.log_ratio > -jnp.inf
    candidate = _evaluate(sampler, problem, state, slot, proposal.term, is_possible)
    log_ratio = proposal.log_ratio + _log_likelihood_ratio(
        sampler, problem, state, candidate, settings.inverse_temperature
    )
    # A singular Schur complement makes the ratio NaN, and so the comparison false.
    accepted = candidate.block.valid & (jnp.log(randoms.acceptance) < log_ratio)
    return candidate, StepInfo(move, is_possible, accepted)


def propose(
    sampler: Sampler, problem: Problem, terms: Term, randoms: StepRandoms, settings: StepSettings
) -> tuple[Array, Array, Proposal]:
    """Return the index of a move, a slot, and the move's proposal for that slot.

    The moves' weights do not depend on the state. An impossible move is proposed, and rejected.
    """
    schedule, structure = sampler.schedule, sampler.structure
    move = _choose_move(randoms.move, [scheduled.weight for scheduled in schedule])
    is_birth = jnp.bool_(False)
    for index, scheduled in enumerate(schedule):
        if scheduled.move in BIRTHS:
            is_birth |= move == index
    # A birth takes the first free slot, so that the number of spare slots changes no draw.
    slot = weighted_choice(terms.active != is_birth, jnp.where(is_birth, 0.0, randoms.slot))
    term = jax.tree.map(lambda array: entry(array, slot), terms)
    for family in structure.families[1:]:
        weights = [scheduled.weight_on(family.name) for scheduled in schedule]
        holds_family = (term.family == family.code) & ~is_birth
        move = jnp.where(holds_family, _choose_move(randoms.family_move, weights), move)

    num_terms = jnp.sum(terms.active, dtype=jnp.int32)
    context = Context(
        problem=problem,
        proposal_weights=settings.proposal_weights,
        ridge_prior=structure.ridge_prior,
        terms=terms,
        num_terms=num_terms,
        slot=slot,
        term=term,
        log_step=settings.log_step,
    )

    def make_move(index: int) -> Proposal:
        return schedule[index].move(context, MoveRandoms(randoms.pool))

    proposal = lax.switch(move, [partial(make_move, index) for index in range(len(schedule))])
    log_ratio = only_if(is_birth | (num_terms > 0), proposal.log_ratio)
    return move, slot, Proposal(proposal.term, log_ratio)


def _choose_move(uniform: Any, weights: Sequence[float]) -> Array:
    """Return an index with probability proportional to its weight, which is a constant."""
    thresholds = np.cumsum(weights)[:-1] / sum(weights)
    return sum((uniform > threshold for threshold in thresholds), jnp.int32(0))


def _evaluate(
    sampler: Sampler, problem: Problem, state: State, slot: Array, term: Term, is_possible: Array
) -> Candidate:
    """Build a proposed term's block, and work out the effect of putting it in the slot."""
    structure = sampler.structure

    def without_columns() -> tuple[Block, Array]:
        products = jnp.zeros((structure.num_basis, len(state.response)))
        return empty_block(structure, problem), products

    def with_columns() -> tuple[Block, Array]:
        block = build_block(structure, problem, term)
        # The present columns are centred, so the new basis need not be.
        products = cross_products(problem, state, block.basis)
        return block, combine_rows(block.spec.transform, products)

    # A death, or an impossible move, needs no pass over the rows.
    block, products = lax.cond(is_possible & term.active, with_columns, without_columns)
    change = exchange(structure, state.factor, slot, block, products, state.tau)
    return Candidate(slot, term, block, products, change)


def _log_likelihood_ratio(
    sampler: Sampler,
    problem: Problem,
    state: State,
    candidate: Candidate,
    inverse_temperature: Array,
) -> Array:
    """Return the log ratio of the tempered marginal likelihoods, with and without the candidate."""
    structure, change = sampler.structure, candidate.change
    before = log_fit(structure, problem, state.factor.effects, state.tau)
    after = log_fit(structure, problem, change.effects, state.tau)
    old_num_columns = entry(state.specs.num_columns, candidate.slot)
    added_columns = candidate.block.spec.num_columns - old_num_columns
    log_penalty = log_penalty_change(structure, change, added_columns, state.tau)
    return inverse_temperature * (after - before) + log_penalty


def _commit(
    sampler: Sampler, problem: Problem, candidate: Candidate, state: State
) -> tuple[State, Array]:
    """Write a candidate into its slot, unless that makes B singular. Say whether it was written."""
    slot, block = candidate.slot, candidate.block
    first_column = slot * sampler.structure.num_basis
    factor = exchanged_factor(state.factor, slot, candidate.change)
    is_allowed = sampler.structure.ridge_prior.allows(factor.sqrt_covariance)

    def if_allowed(new: Array, old: Array) -> Array:
        return new if is_allowed is True else jnp.where(is_allowed, new, old)

    def write(array: Array, new: Array, start: Array, axis: int = 0) -> Array:
        old = lax.dynamic_slice_in_dim(array, start, new.shape[axis], axis)
        return lax.dynamic_update_slice_in_dim(array, if_allowed(new, old), start, axis)

    def write_slot(arrays: Any, new: Any) -> Any:
        return jax.tree.map(lambda array, value: write(array, value[None], slot), arrays, new)

    gram_rows = lax.dynamic_update_slice_in_dim(
        candidate.cross_products, block.gram, first_column, axis=1
    )
    gram = write(state.gram, gram_rows, first_column)
    gram = write(gram, gram_rows.T, first_column, axis=1)
    columns = in_storage_order(problem, block_columns(problem, block))
    updated = State(
        terms=write_slot(state.terms, candidate.term),
        tau=state.tau,
        specs=write_slot(state.specs, block.spec),
        columns=write(state.columns, columns, first_column, column_axis(problem)),
        gram=gram,
        response=write(state.response, block.response, first_column),
        factor=jax.tree.map(if_allowed, factor, state.factor),
    )
    return updated, jnp.asarray(is_allowed)


def _commit_if(
    accepted: Array, commit: Callable[[State], tuple[State, Array]], state: State
) -> tuple[State, Array]:
    """Return `commit(state)` if the step was accepted, and otherwise the state and False."""

    # A loop that runs once or never updates B in place, whereas `lax.cond` would copy it.
    def is_pending(carry: tuple[Array, State, Array]) -> Array:
        return carry[0]

    def commit_once(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        return jnp.bool_(False), *commit(carry[1])

    start = accepted, state, jnp.bool_(False)
    _, state, was_written = lax.while_loop(is_pending, commit_once, start)
    return state, was_written
