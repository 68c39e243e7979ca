"""The state of one replica, with the linear algebra that is cached beside it.

A replica is a chain's copy at one temperature. Its terms are ridge functions and boxes, each in a
slot of a padded array, with room for K basis functions. τ scales the prior variance of their
coefficients. A box is the smoothed indicator of a rectangle. A `Problem` holds the data and the
prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.basis import BlockSpec, block_columns, build_block, empty_block
from bppr_jax.model.likelihood import Factor, factorise
from bppr_jax.model.numerics.second_forms import product
from bppr_jax.model.padding import MANY_ROWS
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term


class State(NamedTuple):
    """The terms in their padded slots, τ, and a cache that `build_state` derives from those two.

    B is the basis matrix without the intercept, whitened by the covariance of the noise plus any
    GP. Slot j has columns jK to (j + 1)K - 1.
    """

    terms: Term
    tau: Float[Array, ""]
    specs: BlockSpec  # each slot's knots, and how its columns were centred and scaled
    columns: Array  # B or its transpose; see `column_axis`
    gram: Float[Array, "d d"]  # B'B
    response: Float[Array, " d"]  # B'y
    factor: Factor  # the factorised posterior of the coefficients


def build_columns(
    structure: Structure, problem: Problem, terms: Term
) -> tuple[BlockSpec, Float[Array, "d n"]]:
    """Return each slot's `BlockSpec`, and the transpose of B."""

    def build_slot(term: Term) -> tuple[BlockSpec, Array]:
        block = lax.cond(
            term.active,
            lambda: build_block(structure, problem, term),
            lambda: empty_block(structure, problem),
        )
        return block.spec, block_columns(problem, block)

    specs, blocks = lax.map(build_slot, terms)
    return specs, blocks.reshape(-1, blocks.shape[-1])


def build_state(structure: Structure, problem: Problem, terms: Term, tau: Array) -> State:
    """Compute the cache from scratch, which also clears the rounding error that updates gather."""
    specs, columns = build_columns(structure, problem, terms)
    gram = columns @ columns.T + padding_of_gram(structure, specs)
    response = columns @ problem.whitened.y
    factor = factorise(structure, gram, response, tau)
    return State(terms, tau, specs, in_storage_order(problem, columns), gram, response, factor)


def real_columns(structure: Structure, specs: BlockSpec) -> Array:
    """Return a mask of those columns of B that are not padding."""
    return (jnp.arange(structure.num_basis) < specs.num_columns[:, None]).ravel()


def padding_of_gram(structure: Structure, specs: BlockSpec) -> Float[Array, "d d"]:
    """Return the diagonal matrix that keeps B'B invertible although some columns are padding."""
    return structure.ridge_prior.unused_diagonal * jnp.diag(~real_columns(structure, specs))


def column_axis(problem: Problem) -> int:
    """Return the axis of `State.columns` that runs over the columns of B.

    Products are quickest with B stored by row while it fits in a CPU's cache, else by column.
    """
    return 1 if len(problem.whitened.y) <= MANY_ROWS else 0


def in_storage_order(problem: Problem, columns: Float[Array, "k n"]) -> Array:
    """Lay out k columns of B as `State.columns` does."""
    return jnp.moveaxis(columns, 0, column_axis(problem))


def cross_products(
    problem: Problem, state: State, vectors: Float[Array, "k n"]
) -> Float[Array, "k d"]:
    """Return vectors @ B."""
    if column_axis(problem) == 1:
        return product(vectors, state.columns)
    # Without the barrier, XLA swaps the operands and transposes B at every step.
    return lax.optimization_barrier(state.columns @ vectors.T).T


def take(tree: Any, index: Array) -> Any:
    """Return one entry along the leading axis of every array in a tree."""
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False), tree)
