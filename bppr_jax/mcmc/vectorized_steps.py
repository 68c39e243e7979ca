"""The steps of a sweep under `vmap`, as a loop that a GPU runs without waiting for the host.

The loop has a fixed length and no branch, so a rejected step does the work of an accepted one.
It gives the same draws as the loop in `mcmc/sweep.py`, up to rounding.

A step proposes a term of f for one slot of a padded array, which replaces that slot's columns of
the basis matrix B. A sweep is the steps between two Gibbs steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Int

from bppr_jax.mcmc.moves.tau import walk_tau
from bppr_jax.mcmc.randomness import StepRandoms
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, column_axis, in_storage_order, padding_of_gram, take
from bppr_jax.mcmc.step import Candidate, StepSettings, count_move, decide
from bppr_jax.model.basis import block_columns
from bppr_jax.model.likelihood import Factor, exchanged_factor
from bppr_jax.model.numerics.small_matrices import put_block
from bppr_jax.model.numerics.tracing import vectorized_forms
from bppr_jax.model.problem import Problem

# The name under which the steps appear in a profile or in a compiled function's text.
STEPS_SCOPE = "steps"


class LoopState(NamedTuple):
    """What a loop over steps passes from each step to the next."""

    state: State
    move_counts: Int[Array, "2 moves"]  # possible proposals, then accepted ones
    was_full: Bool[Array, ""]  # whether every slot has ever been taken


def vectorized_steps(
    sampler: Sampler,
    problem: Problem,
    start: LoopState,
    sweep_randoms: StepRandoms,
    num_steps: Array,
    settings: StepSettings,
) -> LoopState:
    """Take `num_steps` steps. The loop's later steps run too, but are never accepted or counted."""
    structure = sampler.structure
    sweep_randoms = _rejecting(sweep_randoms, jnp.arange(sampler.sweep_length) >= num_steps)

    def take_step(index: Array, loop: LoopState) -> LoopState:
        state, randoms = loop.state, take(sweep_randoms, index)
        # Counting before the step, and not after, reuses the count that the proposal needs.
        is_full = jnp.sum(state.terms.active, dtype=jnp.int32) == len(state.terms.size)
        candidate, info = decide(sampler, problem, state, randoms, settings)
        factor = exchanged_factor(state.factor, candidate.slot, candidate.change)
        accepted = info.accepted & structure.ridge_prior.allows(factor.sqrt_covariance)
        state = _commit(problem, state, candidate, factor, accepted)
        if randoms.tau_walk:
            temperature = settings.inverse_temperature
            state = walk_tau(structure, problem, state, randoms.tau_walk, temperature)
        info = info._replace(
            was_possible=info.was_possible & (index < num_steps), accepted=accepted
        )
        return LoopState(state, count_move(loop.move_counts, info), loop.was_full | is_full)

    # No step reads B'B, and one product at the end launches fewer GPU kernels than updating it.
    start = start._replace(state=start.state._replace(gram=jnp.zeros(0)))
    with vectorized_forms(), jax.named_scope(STEPS_SCOPE):
        end = _packed_loop(sampler.vectorized_steps or sampler.sweep_length, take_step, start)
    state, row_axis = end.state, 1 - column_axis(problem)
    gram = jnp.tensordot(state.columns, state.columns, (row_axis, row_axis))
    state = state._replace(gram=gram + padding_of_gram(structure, state.specs))
    return LoopState(state, end.move_counts, end.was_full | jnp.all(state.terms.active))


def _rejecting(randoms: StepRandoms, is_rejected: Bool[Array, " steps"]) -> StepRandoms:
    """Return random numbers with which these steps can accept nothing."""
    randoms = randoms._replace(acceptance=jnp.where(is_rejected, jnp.inf, randoms.acceptance))
    if not (walk := randoms.tau_walk):
        return randoms
    walk = walk._replace(acceptance=jnp.where(is_rejected, jnp.inf, walk.acceptance))
    return randoms._replace(tau_walk=walk)


def _commit(
    problem: Problem, state: State, candidate: Candidate, factor: Factor, accepted: Array
) -> State:
    """Write an accepted candidate into its slot. A rejected one goes to a slot beyond the last."""
    block = candidate.block
    slot = jnp.where(accepted, candidate.slot, len(state.terms.size))

    def write_slot(arrays: Any, new: Any) -> Any:
        return jax.tree.map(lambda old, one: put_block(old, one[None], slot), arrays, new)

    # Without the barrier, a CPU computes the transform again for every row.
    spec = block.spec._replace(transform=lax.optimization_barrier(block.spec.transform))
    new_columns = in_storage_order(problem, block_columns(problem, block._replace(spec=spec)))
    # B is too large to write whole under a mask. A scatter drops an index that is out of range.
    first_column = (slot * len(block.gram))[None]
    dimensions = lax.ScatterDimensionNumbers((0, 1), (), (column_axis(problem),))
    columns = lax.scatter(
        state.columns, first_column, new_columns, dimensions, unique_indices=True, mode="drop"
    )
    return state._replace(
        terms=write_slot(state.terms, candidate.term),
        specs=write_slot(state.specs, block.spec),
        columns=columns,
        response=put_block(state.response, block.response, slot),
        factor=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), factor, state.factor),
    )


def _packed_loop(
    num_steps: int, take_step: Callable[[Array, LoopState], LoopState], start: LoopState
) -> LoopState:
    """Run `lax.fori_loop` with all the small arrays in one vector, which one GPU kernel writes."""

    def with_matrices(loop: LoopState, columns: Any, sqrt_covariance: Any) -> LoopState:
        factor = loop.state.factor._replace(sqrt_covariance=sqrt_covariance)
        return loop._replace(state=loop.state._replace(columns=columns, factor=factor))

    def pack(loop: LoopState) -> tuple[Array, Array, Array]:
        vector, _ = ravel_pytree(with_matrices(loop, None, None))
        return vector, loop.state.columns, loop.state.factor.sqrt_covariance

    def unpack(packed: tuple[Array, Array, Array]) -> LoopState:
        vector, columns, sqrt_covariance = packed
        return with_matrices(unravel(vector), columns, sqrt_covariance)

    def take_packed_step(index: Array, packed: Any) -> Any:
        return pack(take_step(index, unpack(packed)))

    _, unravel = ravel_pytree(with_matrices(start, None, None))
    return unpack(lax.fori_loop(0, num_steps, take_packed_step, pack(start)))
