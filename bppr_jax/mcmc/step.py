"""One iteration: propose a ridge for a slot, score it, and accept or reject it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from bppr_jax.mcmc.moves.proposal import Context, Move, Proposal, only_if, pick
from bppr_jax.mcmc.randomness import StepNoise
from bppr_jax.mcmc.schedule import BIRTHS, Sampler
from bppr_jax.mcmc.state import State, against_columns, as_stored, column_axis
from bppr_jax.model.basis import Block, block_columns, build_block, empty_block
from bppr_jax.model.likelihood import (
    Exchange,
    Factor,
    exchange,
    exchanged_root,
    log_fit,
    log_penalty_change,
)
from bppr_jax.model.numerics.lockstep import either, entry, in_lockstep, on_both
from bppr_jax.model.numerics.smallmath import combine
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge


class StepInfo(NamedTuple):
    move: Int[Array, ""]  # its place in the schedule
    possible: Bool[Array, ""]
    accepted: Bool[Array, ""]


class Candidate(NamedTuple):
    slot: Array
    ridge: Ridge
    block: Block
    cross: Array  # the block's columns against the present ones
    change: Exchange


def step(
    sampler: Sampler, problem: Problem, state: State, noise: StepNoise, heat: Array, log_step: Array
) -> tuple[State, StepInfo]:
    """A Metropolis–Hastings step whose target has the fit factor raised to the power `heat`."""
    candidate, info = judge(sampler, problem, state, noise, heat, log_step)
    commit = partial(_commit, sampler, problem, candidate=candidate, accepted=info.accepted)
    state, accepted = _when(info.accepted, commit, state)
    return state, info._replace(accepted=accepted)


def count_move(moves: Int[Array, "2 moves"], info: StepInfo) -> Array:
    """Add a step to the counts of possible proposals and of accepted ones."""
    happened = jnp.stack([info.possible, info.accepted])
    return moves + (happened[:, None] & (jnp.arange(moves.shape[1]) == info.move))


def judge(
    sampler: Sampler, problem: Problem, state: State, noise: StepNoise, heat: Array, log_step: Array
) -> tuple[Candidate, StepInfo]:
    """All of a step but the writing of its result."""
    move, slot, proposal = propose(sampler, problem, state.ridges, noise, log_step)
    possible = proposal.log_ratio > -jnp.inf
    candidate = _evaluate(sampler, problem, state, slot, proposal.ridge, possible)
    log_ratio = proposal.log_ratio + _log_likelihood_ratio(sampler, problem, state, candidate, heat)
    # A singular Schur complement makes the ratio NaN, and the comparison false.
    accepted = candidate.block.valid & (jnp.log(noise.choice[2]) < log_ratio)
    return candidate, StepInfo(move, possible, accepted)


def propose(
    sampler: Sampler, problem: Problem, ridges: Ridge, noise: StepNoise, log_step: Array
) -> tuple[Array, Array, Proposal]:
    """Choose a move by fixed weights, or a box's by others; an impossible one is rejected."""
    moves, weights, on_box = zip(*sampler.schedule, strict=True)
    move = _choose(noise.choice[0], weights)
    count = jnp.sum(ridges.active, dtype=jnp.int32)
    is_birth = sum((move == i for i, each in enumerate(moves) if each in BIRTHS), jnp.int32(0)) > 0
    # A birth takes the first free slot, so that spare capacity changes nothing.
    slot = pick(ridges.active != is_birth, jnp.where(is_birth, 0.0, noise.choice[1]))
    prior = sampler.structure.ridge_prior
    present = jax.tree.map(lambda array: entry(array, slot), ridges)
    if any(on_box):
        move = jnp.where((present.box > 0) & ~is_birth, _choose(noise.choice[3], on_box), move)
    context = Context(problem, ridges, count, slot, present, log_step, noise, prior)
    ridge, log_ratio = _make_move(move, moves, context)
    return move, slot, Proposal(ridge, only_if(is_birth | (count > 0), log_ratio))


def _make_all_moves(move: Array, moves: tuple[Move, ...], context: Context) -> Proposal:
    return jax.tree.map(partial(lax.select_n, move), *(each(context) for each in moves))


@in_lockstep(_make_all_moves)
def _make_move(move: Array, moves: tuple[Move, ...], context: Context) -> Proposal:
    return lax.switch(move, [partial(each, context) for each in moves])


def _choose(uniform: Array, weights: tuple[float, ...]) -> Array:
    return _edges_below(uniform, np.cumsum(weights)[:-1] / sum(weights))


@in_lockstep(lambda value, edges: sum((value > edge for edge in edges), jnp.int32(0)))
def _edges_below(value: Array, edges: np.ndarray) -> Array:
    return jnp.sum(value > edges, dtype=jnp.int32)


def _evaluate(
    sampler: Sampler, problem: Problem, state: State, slot: Array, ridge: Ridge, possible: Array
) -> Candidate:
    structure = sampler.structure

    def pass_over_rows() -> tuple[Block, Array]:
        block = build_block(structure, problem, ridge)
        # The present columns are centred, so the basis need not be.
        return block, combine(block.shape.transform, against_columns(problem, state, block.basis))

    def no_pass() -> tuple[Block, Array]:
        cross = jnp.zeros((structure.num_basis, len(state.response)))
        return empty_block(structure, problem), cross

    block, cross = either(possible & ridge.active, pass_over_rows, no_pass)
    change = exchange(structure, state.factor, slot, block, cross, state.tau)
    return Candidate(slot, ridge, block, cross, change)


def _log_likelihood_ratio(
    sampler: Sampler, problem: Problem, state: State, candidate: Candidate, heat: Array
) -> Array:
    structure, change = sampler.structure, candidate.change
    fit = partial(log_fit, structure, problem, tau=state.tau)
    before, after = on_both(fit, state.factor.whitened, change.whitened)
    added = candidate.block.shape.width - entry(state.shapes.width, candidate.slot)
    return heat * (after - before) + log_penalty_change(structure, change, added, state.tau)


def _commit(
    sampler: Sampler, problem: Problem, state: State, candidate: Candidate, accepted: Array
) -> tuple[State, Array]:
    """Write an accepted candidate into its slot, unless the state would become singular."""
    slot, block = candidate.slot, candidate.block
    start = slot * sampler.structure.num_basis
    root = exchanged_root(state.factor.root, slot, candidate.change)
    allowed = sampler.structure.ridge_prior.allows(root)
    accepted &= allowed

    def choose(new: Array, old: Array) -> Array:
        return new if allowed is True else jnp.where(accepted, new, old)

    def write(array: Array, new: Array, at: Array, axis: int = 0) -> Array:
        old = lax.dynamic_slice_in_dim(array, at, new.shape[axis], axis)
        return lax.dynamic_update_slice_in_dim(array, choose(new, old), at, axis)

    def write_slot(arrays: Any, new: Any) -> Any:
        return jax.tree.map(lambda array, value: write(array, value[None], slot), arrays, new)

    cross = lax.dynamic_update_slice_in_dim(candidate.cross, block.gram, start, axis=1)
    columns = as_stored(problem, block_columns(problem, block))
    updated = State(
        ridges=write_slot(state.ridges, candidate.ridge),
        tau=state.tau,
        shapes=write_slot(state.shapes, block.shape),
        columns=write(state.columns, columns, start, column_axis(problem)),
        gram=write(write(state.gram, cross, start), cross.T, start, axis=1),
        response=write(state.response, block.response, start),
        factor=jax.tree.map(choose, Factor(root, candidate.change.whitened), state.factor),
    )
    return updated, accepted


def _when(
    wanted: Array, commit: Callable[[State], tuple[State, Array]], state: State
) -> tuple[State, Array]:
    """Skip a commit that would change nothing."""
    # A loop of one turn or none updates B in place, where `lax.cond` would copy it.
    _, state, accepted = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), *commit(carry[1])),
        (wanted, state, jnp.bool_(False)),
    )
    return state, accepted
