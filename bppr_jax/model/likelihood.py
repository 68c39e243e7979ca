"""The marginal likelihood, with β and σ² integrated out, and its update when one block changes.

It is the product of a fit factor, which depends on a residual sum of squares S, and a penalty on
the size of the model. Both come from A, the posterior precision of β up to a factor: B'B under
Zellner–Siow, and B'B + I/τ under shrinkage. We keep a matrix R with R R' = A⁻¹. Replacing K of the
d columns of B then costs O(d²K), and loses half the digits that an explicit inverse would.

B is the basis matrix, β its coefficients, σ² the noise variance, and τ the factor on β's prior
variance. Each term of f, such as a ridge function, has a block of K columns of B, in a place that
is called its slot. A `Problem` holds the data and the prior, and a `Structure` the form of the
model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.basis import Block
from bppr_jax.model.numerics.dense import inverse_factor
from bppr_jax.model.numerics.second_forms import (
    combine_rows,
    inverse_cholesky,
    orthonormalise,
    short_sum,
)
from bppr_jax.model.numerics.small_matrices import get_block, inner_products, log_product, put_block
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure


class Factor(NamedTuple):
    """The factorised posterior of the coefficients."""

    sqrt_covariance: Float[Array, "d d"]  # R
    effects: Float[Array, " d"]  # R'B'y, whose squared length is the explained sum of squares


class Exchange(NamedTuple):
    """What replacing one slot's block would do to a `Factor`.

    Directions are in the coordinates of BR, whose d columns are orthonormal under A.
    """

    freed: Float[Array, "K d"]  # the orthonormal directions that only the old block spans
    overlap: Float[Array, "K d"]  # the new block's projection on the other blocks
    schur_inverse_cholesky: Float[Array, "K K"]  # of the new block's Schur complement in A
    effects: Float[Array, " d"]  # the new R'B'y
    log_det_change: Float[Array, ""]  # of A


def factorise(structure: Structure, gram: Array, response: Array, tau: Array) -> Factor:
    """Compute the factor from B'B and B'y."""
    sqrt_covariance = inverse_factor(_posterior_precision(structure, gram, tau))
    return Factor(sqrt_covariance, response @ sqrt_covariance)


def exchange(
    structure: Structure,
    factor: Factor,
    slot: Array,
    block: Block,
    cross_products: Float[Array, "K d"],
    tau: Array,
) -> Exchange:
    """Work out the effect of putting `block` in `slot`, short of updating R itself.

    `cross_products` holds the inner products of the block's columns with the present ones.
    """
    freed, old_pivots = orthonormalise(get_block(factor.sqrt_covariance, structure.num_basis, slot))
    # Remove the old block, by projecting the new columns and y off the directions that it frees.
    projected = jnp.concatenate([cross_products @ factor.sqrt_covariance, factor.effects[None]])
    projected -= combine_rows(inner_products(projected, freed), freed)
    overlap, remaining_effects = projected[:-1], projected[-1]
    # Add what the new block has beyond the other blocks.
    products = inner_products(overlap, projected)
    schur_complement = _posterior_precision(structure, block.gram, tau) - products[:, :-1]
    schur_inverse_cholesky, new_pivots = inverse_cholesky(schur_complement)
    new_effects = short_sum(schur_inverse_cholesky * (block.response - products[:, -1]))
    effects = remaining_effects + combine_rows(new_effects[None], freed)[0]
    # The old pivots are those of the inverse of the old Schur complement, so they multiply.
    log_det_change = log_product(new_pivots * old_pivots)
    return Exchange(freed, overlap, schur_inverse_cholesky, effects, log_det_change)


def exchanged_factor(factor: Factor, slot: Array, change: Exchange) -> Factor:
    """Return the factor after an exchange. The new block takes the directions that were freed."""
    old = factor.sqrt_covariance
    directions = change.freed + combine_rows(change.schur_inverse_cholesky, change.overlap)
    other_rows = old - combine_rows(old @ directions.T, change.freed)
    block_rows = combine_rows(change.schur_inverse_cholesky.T, change.freed)
    return Factor(put_block(other_rows, block_rows, slot), change.effects)


def sum_of_squares(structure: Structure, problem: Problem, effects: Array, tau: Array) -> Array:
    """Return S, the residual sum of squares plus the prior's penalty on the coefficients."""
    total, explained = problem.whitened.sum_of_squares, jnp.sum(effects**2)
    # Rounding error must not take the residual below the noise floor.
    residual = jnp.maximum(total - explained, structure.residual.noise_floor * total / 2)
    return residual + structure.ridge_prior.extra_sum_of_squares(problem, explained, tau)


def degrees_of_freedom(structure: Structure, problem: Problem) -> Array:
    """Return the number of rows, less one if the intercept has a flat prior."""
    return problem.data.num_rows - float(structure.ridge_prior.has_flat_intercept)


def log_fit(structure: Structure, problem: Problem, effects: Array, tau: Array) -> Array:
    """Return the log of the fit factor: S^(-n/2), or exp(-S/2σ²) if σ is known."""
    squares = sum_of_squares(structure, problem, effects, tau)
    known_variance = problem.data.known_variance
    with_unknown_variance = degrees_of_freedom(structure, problem) * jnp.log(squares)
    return -0.5 * jnp.where(known_variance > 0, squares / known_variance, with_unknown_variance)


def log_penalty_change(
    structure: Structure, change: Exchange, added_columns: Array, tau: Array
) -> Array:
    """Return the change that an exchange makes in the log of the penalty on size."""
    return structure.ridge_prior.log_penalty_change(change.log_det_change, added_columns, tau)


def _posterior_precision(structure: Structure, gram: Array, tau: Array) -> Array:
    """Return A from B'B, or a diagonal block of A from that of B'B."""
    added = structure.ridge_prior.added_precision(tau)
    return gram if added is None else gram + added * jnp.eye(len(gram))
