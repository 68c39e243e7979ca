"""The block of K columns that one term of f adds to the basis matrix B.

A term is a ridge function or a box, and its family says which. A slot is a place for one term in a
padded array. A `Problem` holds the data and the prior. To whiten is to multiply by the matrix that
makes the errors independent and of equal variance.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.model.numerics.second_forms import combine_rows, moments, short_sum
from bppr_jax.model.problem import DUMMY, Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term


class BlockSpec(NamedTuple):
    """What is needed, besides a term's parameters, to evaluate its columns at new inputs.

    The columns are transform @ (basis - mean).
    """

    kind: Int[Array, "*slots"]  # one of the `kinds` of the term's family
    knots: Float[Array, "*slots K+2"]
    mean: Float[Array, "*slots K"]
    transform: Float[Array, "*slots K K"]
    num_columns: Int[Array, "*slots"]  # the others of the K are padding


class Block(NamedTuple):
    """One term's columns on the training rows, and the sums that the likelihood needs of them."""

    spec: BlockSpec
    basis: Float[Array, "K n"]  # whitened, but not yet centred or transformed
    gram: Float[Array, "K K"]  # the columns' inner products with each other
    response: Float[Array, " K"]  # their inner products with y
    valid: Bool[Array, ""]  # false if the term has prior probability zero


def family_index(structure: Structure, terms: Term) -> Int[Array, "*slots"]:
    """Return the index of each term's family in `structure.families`."""
    index = jnp.zeros_like(terms.family)
    for position, family in enumerate(structure.families[1:], start=1):
        index = jnp.where(terms.family == family.code, position, index)
    return index


def build_block(structure: Structure, problem: Problem, term: Term) -> Block:
    """Return a term's columns, centred, and scaled to suit the prior on their coefficients."""
    ridge_prior, whitened = structure.ridge_prior, problem.whitened
    basis_of_each_family = [
        partial(family.basis, problem, term, ridge_prior, structure.num_basis)
        for family in structure.families
    ]
    basis = lax.switch(family_index(structure, term), basis_of_each_family)

    values = whitened.whitening(basis.values)
    sums = moments(values, whitened.ones, whitened.y)
    mean = sums.first / whitened.total_precision
    centred_gram = sums.second - whitened.total_precision * mean[:, None] * mean
    transform, gram, is_regular = ridge_prior.scale_block(
        term.scale,
        term.roughness,
        basis.knots,
        basis.is_spline,
        centred_gram,
        jnp.diag(sums.second),
    )
    return Block(
        spec=BlockSpec(basis.kind, basis.knots, mean, transform, basis.num_columns),
        basis=values,
        gram=gram,
        response=short_sum(transform * sums.response),
        valid=basis.valid & is_regular,
    )


def empty_block(structure: Structure, problem: Problem) -> Block:
    """Return the block of a free slot, whose columns add nothing to the fit or to its penalty."""
    num_basis = structure.num_basis
    spec = BlockSpec(
        kind=jnp.int32(DUMMY),
        knots=jnp.arange(num_basis + 2.0),
        mean=jnp.zeros(num_basis),
        transform=jnp.zeros((num_basis, num_basis)),
        num_columns=jnp.int32(0),
    )
    return Block(
        spec=spec,
        basis=jnp.zeros((num_basis, len(problem.whitened.y))),
        gram=structure.ridge_prior.unused_diagonal * jnp.eye(num_basis),
        response=jnp.zeros(num_basis),
        valid=jnp.bool_(True),
    )


def block_columns(problem: Problem, block: Block) -> Float[Array, "K n"]:
    """Return a block's whitened columns of B, one in each row of the result."""
    centred = block.basis - block.spec.mean[:, None] * problem.whitened.ones
    return combine_rows(block.spec.transform, centred)
