"""The marginal likelihood, with β and σ² integrated out, and its update when one block changes.

A ridge prior leads to a matrix A, the posterior precision of β up to a factor: B'B under
Zellner–Siow, and B'B + I/τ under shrinkage. We keep a square root R of its inverse, R R' = A⁻¹.
Exchanging a block then costs O(d²K), and loses half the digits that an explicit inverse would.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.basis import Block
from bppr_jax.model.numerics.dense import inverse_root
from bppr_jax.model.numerics.lockstep import total
from bppr_jax.model.numerics.smallmath import (
    combine,
    get_block,
    inner,
    log_product,
    orthonormalise,
    put_block,
    whiten,
)
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure


class Factor(NamedTuple):
    root: Float[Array, "d d"]  # R
    whitened: Float[Array, " d"]  # R'B'y, whose squared length is the explained sum of squares


class Exchange(NamedTuple):
    """What putting a new block in a slot would do to a `Factor`."""

    freed: Float[Array, "K d"]  # orthonormal directions that only the old block reaches
    overlap: Float[Array, "K d"]  # the new block against the other blocks, whitened
    schur_root: Float[Array, "K K"]  # whitens the new block's Schur complement
    whitened: Float[Array, " d"]  # the new R'B'y
    log_det_change: Float[Array, ""]  # of A


def factorise(structure: Structure, gram: Array, response: Array, tau: Array) -> Factor:
    root = inverse_root(_precision(structure, gram, tau))
    return Factor(root, response @ root)


def exchange(
    structure: Structure,
    factor: Factor,
    slot: Array,
    block: Block,
    cross: Float[Array, "K d"],
    tau: Array,
) -> Exchange:
    """Score `block` in `slot`; `cross` is its columns against the present ones."""
    freed, old_pivots = orthonormalise(get_block(factor.root, structure.num_basis, slot))
    stacked = jnp.concatenate([cross @ factor.root, factor.whitened[None]])
    stacked -= combine(inner(stacked, freed), freed)
    overlap, kept = stacked[:-1], stacked[-1]
    products = inner(overlap, stacked)
    own = _precision(structure, block.gram, tau)
    schur_root, new_pivots = whiten(own - products[:, :-1])
    gained = total(schur_root * (block.response - products[:, -1]))
    whitened = kept + combine(gained[None], freed)[0]
    # The old block's rows of R give the inverse of its Schur complement, hence a product.
    log_det_change = log_product(new_pivots * old_pivots)
    return Exchange(freed, overlap, schur_root, whitened, log_det_change)


def exchanged_root(root: Array, slot: Array, change: Exchange) -> Float[Array, "d d"]:
    """R after an exchange: the new block takes the directions that the old one freed."""
    direction = change.freed + combine(change.schur_root, change.overlap)
    others = root - combine(root @ direction.T, change.freed)
    own = combine(change.schur_root.T, change.freed)
    return put_block(others, own, slot)


def sum_of_squares(structure: Structure, problem: Problem, whitened: Array, tau: Array) -> Array:
    """S."""
    explained, floor = jnp.sum(whitened**2), structure.residual.noise_floor
    residual = jnp.maximum(problem.total - explained, floor * problem.total / 2)
    return residual + structure.ridge_prior.unexplained(problem, explained, tau)


def degrees_of_freedom(structure: Structure, problem: Problem) -> Array:
    """n, less one for a flat intercept."""
    return problem.num_rows - float(structure.ridge_prior.flat_terms)


def log_fit(structure: Structure, problem: Problem, whitened: Array, tau: Array) -> Array:
    """The factor of the marginal likelihood that rewards fit: S^(-n/2), or exp(-S/2σ²) given σ."""
    squares, known = sum_of_squares(structure, problem, whitened, tau), problem.known_variance
    integrated = degrees_of_freedom(structure, problem) * jnp.log(squares)
    return -0.5 * jnp.where(known > 0, squares / known, integrated)


def log_penalty_change(
    structure: Structure, change: Exchange, added_columns: Array, tau: Array
) -> Array:
    """The change in the other factor, which penalises size."""
    return structure.ridge_prior.log_penalty_change(change.log_det_change, added_columns, tau)


def _precision(structure: Structure, gram: Array, tau: Array) -> Array:
    added = structure.ridge_prior.added_precision(tau)
    return gram if added is None else gram + added * jnp.eye(len(gram))
