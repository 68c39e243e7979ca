"""The ridge basis, and the block of columns that a ridge gives on the training rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.model.knots import paper_knots, spread_knots
from bppr_jax.model.problem import CONTINUOUS, DUMMY, Problem, Structure
from bppr_jax.model.reductions import moments
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.shrinkage import prior_root
from bppr_jax.model.smallmath import combine, inner, positive, whiten

# Under the Zellner–Siow prior a state is singular, and has prior probability zero, when a column
# has a variance inflation factor above this, within its block or among all the blocks.
MAX_INFLATION = 1e8
# Knots closer than this, in standard deviations of the inputs, count as tied.
MIN_GAP = 1e-9


class Shape(NamedTuple):
    """With a ridge's direction, all that is needed to evaluate its columns at new inputs."""

    kind: Int[Array, "*slots"]  # DUMMY: an indicator; DISCRETE: a line; CONTINUOUS: a spline
    knots: Float[Array, "*slots K+2"]
    mean: Float[Array, "*slots K"]  # columns = transform @ (basis - mean)
    transform: Float[Array, "*slots K K"]
    width: Int[Array, "*slots"]  # the columns that are not padding


class Block(NamedTuple):
    shape: Shape
    basis: Float[Array, "K n"]  # before centring and transforming
    gram: Float[Array, "K K"]  # of the columns
    response: Float[Array, " K"]  # columns @ y
    valid: Bool[Array, ""]


def spline_basis(u: Float[Array, " n"], knots: Float[Array, " K+2"]) -> Float[Array, "K n"]:
    """The paper's modified natural spline, as a hinge at t₀ and K - 1 smoothed hinges.

    Row l is (d_l - d_{l+1}) / 3(t_{l+1} - t_l), whose slope rises from 0 to 1. These span the
    same space as the paper's d_l - d_K, are better conditioned, and are exactly linear beyond the
    last knot.
    """
    end = knots[-1]
    hinge = jnp.arange(len(knots) - 2) == 0
    left, right = knots[:-2], knots[1:-1]
    # The hinge has no cubic part, and its gap t₁ - t₀ may be zero.
    weight = ~hinge / (3 * jnp.where(hinge, 1.0, right - left))
    left_weight, right_weight = weight / (end - left), weight / (end - right)
    inside = jnp.where(u > end, end, u)
    return (
        left_weight[:, None] * positive(inside - left[:, None]) ** 3
        - right_weight[:, None] * positive(inside - right[:, None]) ** 3
        + positive(u - jnp.where(hinge, knots[0], end)[:, None])
    )


def projection_weights(ridge: Ridge, kind: Array) -> Float[Array, "*slots A"]:
    """θ; for an indicator, ones, so that the projection counts the categories that hold."""
    return jnp.where(kind[..., None] == DUMMY, ridge.used, ridge.direction)


def ridge_basis(u: Float[Array, " n"], kind: Array, knots: Array) -> Float[Array, "K n"]:
    """A ridge's basis at its projections; indicators and lines fill the first row alone."""
    single = jnp.where(kind == DUMMY, jnp.minimum(u, 1.0), u)
    first = jnp.arange(len(knots) - 2)[:, None] == 0
    return jnp.where(kind == CONTINUOUS, spline_basis(u, knots), jnp.where(first, single, 0.0))


def build_block(structure: Structure, problem: Problem, ridge: Ridge) -> Block:
    """The centred columns of an active ridge, scaled to suit the prior on their coefficients."""
    num_basis = structure.num_basis
    kind = jnp.max(jnp.where(ridge.used, problem.column_kinds[ridge.inputs], DUMMY))
    u = _project(problem.x, ridge.inputs, projection_weights(ridge, kind))
    place = spread_knots if structure.shrinkage else paper_knots
    knots = place(problem, u, ridge.position, num_basis)
    spline = kind == CONTINUOUS
    distinct = jnp.min(knots[2:] - knots[1:-1]) > MIN_GAP
    knots = jnp.where(spline & distinct, knots, jnp.arange(num_basis + 2.0))
    width = jnp.where(spline, num_basis, 1).astype(jnp.int32)

    basis = ridge_basis(u, kind, knots) * problem.rows
    sums = moments(basis, problem.y)
    mean = sums.first / problem.num_rows
    gram = sums.second - problem.num_rows * mean[:, None] * mean
    valid = distinct | ~spline
    if structure.shrinkage:
        transform = prior_root(ridge, knots, spline)
        gram = inner(combine(transform, gram), transform)
    else:
        # The g-prior depends on a block's span alone, so take orthonormal columns.
        transform, pivots = whiten(gram + jnp.diag(jnp.arange(num_basis) >= width))
        valid &= jnp.all(pivots * MAX_INFLATION > jnp.diag(sums.second))
        gram = jnp.eye(num_basis)
    response = jnp.sum(transform * sums.response, axis=1)
    return Block(Shape(kind, knots, mean, transform, width), basis, gram, response, valid)


def _project(x: Float[Array, "p n"], inputs: Array, weights: Array) -> Float[Array, " n"]:
    """weights @ x[inputs], in the quickest form for these sizes."""
    if len(inputs) <= 4:
        terms = [weight * x[i] for weight, i in zip(weights, inputs, strict=True)]
        return sum(terms[1:], terms[0])
    if len(x) <= 2 * len(inputs) + 2:
        return jnp.sum((inputs[:, None] == jnp.arange(len(x))) * weights[:, None], axis=0) @ x
    return weights @ x[inputs]


def empty_block(structure: Structure, problem: Problem) -> Block:
    """The block of a free slot: zero columns, which add nothing to the fit or to its penalty."""
    num_basis = structure.num_basis
    zeros, eye = jnp.zeros(num_basis), jnp.eye(num_basis)
    shape = Shape(jnp.int32(DUMMY), jnp.arange(num_basis + 2.0), zeros, 0 * eye, jnp.int32(0))
    gram = 0 * eye if structure.shrinkage else eye
    return Block(shape, jnp.zeros((num_basis, len(problem.y))), gram, zeros, jnp.bool_(True))


def block_columns(problem: Problem, block: Block) -> Float[Array, "K n"]:
    centred = block.basis - block.shape.mean[:, None] * problem.rows
    return combine(block.shape.transform, centred)
