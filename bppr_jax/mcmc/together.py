"""The steps of a sweep under `vmap`: a loop that a GPU runs without asking the host.

Its length is fixed, it has no branch, and a rejected step does the work of an accepted one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bppr_jax.mcmc.randomness import StepNoise
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, column_axis, take
from bppr_jax.mcmc.step import Candidate, count_move, judge
from bppr_jax.model.basis import block_columns
from bppr_jax.model.likelihood import Factor, exchanged_root
from bppr_jax.model.numerics.lockstep import lockstep
from bppr_jax.model.numerics.smallmath import mask_in
from bppr_jax.model.problem import Problem

# The name of the steps in a profile or a compiled program.
STEPS_SCOPE = "steps"

Carry = tuple[State, Array, Array]  # with the moves so far, and whether every slot was ever taken


def steps_together(
    sampler: Sampler,
    problem: Problem,
    start: Carry,
    noise: StepNoise,
    length: Array,
    heat: Array,
    log_step: Array,
) -> Carry:
    """The first `length` steps. The rest run too, but nothing of theirs is accepted or counted."""
    wanted = jnp.arange(sampler.sweep_length)[:, None] < length
    noise = noise._replace(choice=jnp.where(wanted | (jnp.arange(4) < 2), noise.choice, jnp.inf))

    def iterate(index: Array, carry: Carry) -> Carry:
        state, moves, full = carry
        own = take(noise, index)
        # Taken before the step, this count is the one that the proposal needs anyway.
        full |= jnp.sum(state.ridges.active, dtype=jnp.int32) == len(state.ridges.size)
        candidate, info = judge(sampler, problem, state, own, heat, log_step)
        root = exchanged_root(state.factor.root, candidate.slot, candidate.change)
        accepted = info.accepted & sampler.structure.ridge_prior.allows(root)
        state = _commit(problem, state, candidate, root, accepted)
        state = sampler.tau_move.each_step(sampler.structure, problem, state, own, heat)
        info = info._replace(possible=info.possible & (index < length), accepted=accepted)
        return state, count_move(moves, info), full

    # No step reads B'B, and one product at the end takes fewer kernels than keeping it up to date.
    state, moves, full = start
    start = state._replace(gram=jnp.zeros(0)), moves, full
    with lockstep(), jax.named_scope(STEPS_SCOPE):
        state, moves, full = _packed_loop(sampler.steps or sampler.sweep_length, iterate, start)
    state = state._replace(gram=_gram(sampler, problem, state))
    return state, moves, full | jnp.all(state.ridges.active)


def _commit(
    problem: Problem, state: State, candidate: Candidate, root: Array, accepted: Array
) -> State:
    """A rejected candidate goes to a slot that does not exist."""
    block, axis = candidate.block, column_axis(problem)
    slot = jnp.where(accepted, candidate.slot, len(state.ridges.size))

    def write_slot(arrays: Any, new: Any) -> Any:
        return jax.tree.map(lambda array, value: mask_in(array, value[None], slot), arrays, new)

    # B is too large to be written whole.
    numbers = lax.ScatterDimensionNumbers((0, 1), (), (axis,))
    # Without the barrier a CPU computes the transform again for every row.
    shape = block.shape._replace(transform=lax.optimization_barrier(block.shape.transform))
    columns = jnp.moveaxis(block_columns(problem, block._replace(shape=shape)), 0, axis)
    first = (slot * len(block.gram))[None]
    factor = Factor(root, candidate.change.whitened)
    return state._replace(
        ridges=write_slot(state.ridges, candidate.ridge),
        shapes=write_slot(state.shapes, block.shape),
        columns=lax.scatter(
            state.columns, first, columns, numbers, unique_indices=True, mode="drop"
        ),
        response=mask_in(state.response, block.response, slot),
        factor=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), factor, state.factor),
    )


def _packed_loop(steps: int, iterate: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """`fori_loop`, with all but the two matrices in one vector, which one kernel writes."""

    def pack(carry: Carry) -> tuple[tuple[Array, Array, Array], Callable[[Array], Carry]]:
        state, *tally = carry
        none: Any = None
        small = state._replace(columns=none, factor=state.factor._replace(root=none))
        vector, unravel = ravel_pytree((small, *tally))
        return (vector, state.columns, state.factor.root), unravel

    def unpack(vector: Array, columns: Array, root: Array) -> Carry:
        state, moves, full = unravel(vector)
        return state._replace(columns=columns, factor=state.factor._replace(root=root)), moves, full

    packed, unravel = pack(start)
    return unpack(
        *lax.fori_loop(0, steps, lambda i, old: pack(iterate(i, unpack(*old)))[0], packed)
    )


def _gram(sampler: Sampler, problem: Problem, state: State) -> Array:
    rows = 1 - column_axis(problem)
    unused = jnp.arange(sampler.structure.num_basis) >= state.shapes.width[:, None]
    gram = jnp.tensordot(state.columns, state.columns, (rows, rows))
    return gram + sampler.structure.ridge_prior.padding * jnp.diag(unused.ravel())
