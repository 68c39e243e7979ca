"""The state of a chain, and the linear algebra cached beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.basis import Shape, block_columns, build_block, empty_block
from bppr_jax.model.likelihood import Factor, factorise
from bppr_jax.model.numerics.one_function import product
from bppr_jax.model.problem import LONG_TABLE, Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure


class State(NamedTuple):
    """Ridges in padded slots, τ, and a cache that `build_state` derives from those two."""

    ridges: Ridge
    tau: Float[Array, ""]
    shapes: Shape
    columns: Array  # B less the intercept, along `column_axis`; slot j owns jK to (j + 1)K
    gram: Float[Array, "d d"]  # B'B; an unused column has the ridge prior's padding
    response: Float[Array, " d"]  # B'y
    factor: Factor


def no_ridges(structure: Structure, shape: tuple[int, ...]) -> Ridge:
    """Free slots, as host arrays."""
    wide = (*shape, structure.input_slots)
    layout = [(shape, np.int32), (wide, np.int32), (wide, float), *[(shape, float)] * 3]
    layout.append((shape, np.int32))
    arrays: list[Any] = [np.zeros(size, dtype) for size, dtype in layout]
    return Ridge(*arrays)


def build_columns(
    structure: Structure, problem: Problem, ridges: Ridge
) -> tuple[Shape, Float[Array, "d n"]]:
    def one(ridge: Ridge) -> tuple[Shape, Array]:
        block = lax.cond(
            ridge.active,
            lambda: build_block(structure, problem, ridge),
            lambda: empty_block(structure, problem),
        )
        return block.shape, block_columns(problem, block)

    shapes, blocks = lax.map(one, ridges)
    return shapes, blocks.reshape(-1, len(problem.y))


def build_state(structure: Structure, problem: Problem, ridges: Ridge, tau: Array) -> State:
    """Compute the cache afresh, which also clears the rounding error that updates gather."""
    shapes, flat = build_columns(structure, problem, ridges)
    columns, gram, response = as_stored(problem, flat), flat @ flat.T, flat @ problem.y
    unused = jnp.arange(structure.num_basis) >= shapes.width[:, None]
    gram += structure.ridge_prior.padding * jnp.diag(unused.ravel())
    factor = factorise(structure, gram, response, tau)
    return State(ridges, tau, shapes, columns, gram, response, factor)


def column_axis(problem: Problem) -> int:
    """The axis of `State.columns` that runs over B's columns.

    A product is quickest with B stored by row while B fits in the cache, and by column beyond.
    """
    return int(len(problem.y) <= LONG_TABLE)


def as_stored(problem: Problem, columns: Float[Array, "k n"]) -> Array:
    return jnp.moveaxis(columns, 0, column_axis(problem))


def against_columns(problem: Problem, state: State, vectors: Array) -> Float[Array, "k d"]:
    """vectors @ B."""
    if column_axis(problem):
        return product(vectors, state.columns)
    # Without the barrier XLA swaps the operands, and transposes B at every step.
    return lax.optimization_barrier(state.columns @ vectors.T).T


def take(tree: Any, index: Array) -> Any:
    """One entry along the leading axis of every array in a tree."""
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False), tree)
