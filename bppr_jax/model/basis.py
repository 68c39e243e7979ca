"""The block of columns that a ridge gives on the training rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.model import boxes
from bppr_jax.model.boxes import Boxes
from bppr_jax.model.numerics.lockstep import either, entry, greatest, in_lockstep, total
from bppr_jax.model.numerics.reductions import moments
from bppr_jax.model.numerics.smallmath import combine
from bppr_jax.model.problem import BOX, CONTINUOUS, DUMMY, Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.spline import ridge_basis
from bppr_jax.model.structure import Structure


class Shape(NamedTuple):
    """With a ridge's direction, all that is needed to evaluate its columns at new inputs."""

    kind: Int[Array, "*slots"]  # DUMMY: an indicator; DISCRETE: a line; CONTINUOUS: a spline; BOX
    knots: Float[Array, "*slots K+2"]  # or the places of a box's edges
    mean: Float[Array, "*slots K"]  # columns = transform @ (basis - mean)
    transform: Float[Array, "*slots K K"]
    width: Int[Array, "*slots"]  # the columns that are not padding


class Block(NamedTuple):
    shape: Shape
    basis: Float[Array, "K n"]  # whitened, but not yet centred or transformed
    gram: Float[Array, "K K"]  # of the columns
    response: Float[Array, " K"]  # columns @ y
    valid: Bool[Array, ""]


def term_weights(structure: Structure, ridge: Ridge, kind: Array) -> Float[Array, "*slots A"]:
    """θ; for an indicator, ones, which count the categories that hold; a box's steepnesses."""
    weights = jnp.where(kind[..., None] == DUMMY, ridge.used, ridge.direction)
    if not structure.boxes:
        return weights
    steepness = structure.boxes.steepness(ridge.direction, ridge.roughness)
    return jnp.where(kind[..., None] == BOX, steepness, weights)


def build_block(structure: Structure, problem: Problem, ridge: Ridge) -> Block:
    """The centred columns of an active ridge, scaled to suit the prior on their coefficients."""
    prior, num_basis = structure.ridge_prior, structure.num_basis
    kind = greatest(jnp.where(ridge.used, entry(problem.column_kinds, ridge.inputs), DUMMY))
    kind = jnp.where(ridge.box > 0, BOX, kind) if structure.boxes else kind
    weights = term_weights(structure, ridge, kind)
    if structure.boxes:
        u, edges, allowed = _project_or_box(structure.boxes, problem, ridge, weights)
    else:
        u = _project(problem.x, ridge.inputs, weights)
    knots = prior.knots(problem, u, ridge.position, num_basis)
    spline = kind == CONTINUOUS
    distinct = greatest(knots[1:-1] - knots[2:]) < -prior.min_gap
    knots = jnp.where(spline & distinct, knots, jnp.arange(num_basis + 2.0))
    width = jnp.where(spline, num_basis, 1).astype(jnp.int32)

    basis = problem.whitening(ridge_basis(u, kind, knots))
    sums = moments(basis, problem.level, problem.y)
    mean = sums.first / problem.mass
    gram = sums.second - problem.mass * mean[:, None] * mean
    transform, gram, valid = prior.scale_block(
        ridge, knots, width, spline, gram, jnp.diag(sums.second)
    )
    valid &= distinct | ~spline
    if structure.boxes:
        knots = jnp.where(kind == BOX, jnp.pad(edges, (0, len(knots) - len(edges))), knots)
        valid &= allowed
    response = total(transform * sums.response)
    return Block(Shape(kind, knots, mean, transform, width), basis, gram, response, valid)


def _project_or_box(
    constants: Boxes, problem: Problem, ridge: Ridge, weights: Array
) -> tuple[Float[Array, " n"], Array, Array]:
    """A ridge's projections or a box's values, the places of any edges, and whether it may be."""
    count = len(problem.edge_prior) - 1
    inputs, cuts = ridge.inputs[:count], ridge.direction[:count]
    edges = boxes.places(cuts, *(entry(bound, inputs) for bound in problem.extent))

    def as_box() -> tuple[Array, Array]:
        u = boxes.inside((entry(problem.x, inputs[i]), edges[i], weights[i]) for i in range(count))
        held = jnp.sum(u * problem.rows)
        return u, jnp.minimum(held, problem.num_rows - held) > constants.least_rows - 0.5

    def as_ridge() -> tuple[Array, Array]:
        return _project(problem.x, ridge.inputs, weights), jnp.bool_(True)

    u, allowed = either(ridge.box > 0, as_box, as_ridge)
    return u, edges, allowed


@in_lockstep(lambda x, inputs, weights: sum(map(lambda i, w: w * entry(x, i), inputs, weights)))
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
    gram = structure.ridge_prior.padding * eye
    return Block(shape, jnp.zeros((num_basis, len(problem.y))), gram, zeros, jnp.bool_(True))


def block_columns(problem: Problem, block: Block) -> Float[Array, "K n"]:
    centred = block.basis - block.shape.mean[:, None] * problem.level
    return combine(block.shape.transform, centred)
