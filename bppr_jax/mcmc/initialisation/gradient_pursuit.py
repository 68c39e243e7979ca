"""Projection pursuit by gradient descent on the directions, for init_strategy="pursuit".

It fits the same spline ridges as the sampler does under the shrinkage prior, so its result is a
state from which a chain can start. A slot is a place for one ridge in the padded arrays.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from bppr_jax.model.basis import BlockSpec, block_columns, build_block
from bppr_jax.model.draw import Draw, make_draw
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Ridges, Term
from bppr_jax.run.host.programs import stored

NUM_STEPS = 200
LEARNING_RATE = 0.1
# A light penalty on the coefficients keeps the system solvable when two directions meet.
TAU = 300.0
# In the end, a ridge drops the inputs whose entries in its direction are smaller than this.
MIN_WEIGHT = 0.02


@functools.partial(stored, static=2)
def pursue(
    structure: Structure,
    num_slots: int,
    problem: Problem,
    input_weights: Array,
    key_data: Array,
    num_ridges: Array | int,
) -> tuple[Term, Draw]:
    """Fit ridges from random directions, by Adam on the profiled sum of squares.

    Returns `num_ridges` ridges in `num_slots` slots, and the function that they give. Inputs with
    larger `input_weights` are more likely to be in a ridge.
    """
    import optax

    structure, y = structure._replace(families=(Ridges(),)), problem.whitened.y
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    start = _random_ridges(structure, num_slots, problem, input_weights, key)
    active = jnp.arange(num_slots) < num_ridges

    def with_directions(vectors: Array) -> Term:
        vectors = jnp.where(start.input_mask, vectors, 0.0)
        return start._replace(direction=vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True))

    def build_columns(ridge: Term) -> tuple[BlockSpec, Array]:
        block = build_block(structure, problem, ridge)
        return block.spec, block_columns(problem, block)

    def fit_coefficients(ridges: Term) -> tuple[BlockSpec, Array, Array]:
        """Return the knots and scalings, the coefficients and the penalised sum of squares."""
        specs, blocks = jax.vmap(build_columns)(ridges)
        columns = (blocks * active[:, None, None]).reshape(-1, len(y))
        # At the exact solution the loss is flat in the coefficients, so they need no gradient.
        fixed = lax.stop_gradient(columns)
        system = fixed @ fixed.T + jnp.eye(len(fixed)) / TAU
        beta = jax.scipy.linalg.solve(system, fixed @ y, assume_a="pos")
        return specs, beta, jnp.sum((y - beta @ columns) ** 2) + beta @ beta / TAU

    def loss(vectors: Array) -> Array:
        _, _, sum_of_squares = fit_coefficients(with_directions(vectors))
        return jnp.log(sum_of_squares + 1e-12)

    def descend(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        vectors, optimiser_state = carry
        gradient = jax.grad(loss)(vectors)
        # An indicator has no useful gradient, and tied projections can give an undefined one.
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
        update, optimiser_state = optimiser.update(gradient, optimiser_state)
        return vectors + update, optimiser_state

    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, NUM_STEPS), b2=0.99)
    carry = start.direction, optimiser.init(start.direction)
    vectors, _ = lax.fori_loop(0, NUM_STEPS, descend, carry)
    ridges = _pruned(with_directions(vectors))
    specs, beta, sum_of_squares = fit_coefficients(ridges)
    ridges = ridges._replace(size=ridges.size * active)
    sigma = jnp.sqrt(sum_of_squares / problem.data.num_rows)
    return ridges, make_draw(structure, ridges, specs, beta, jnp.zeros(()), sigma, jnp.asarray(TAU))


def _random_ridges(
    structure: Structure, count: int, problem: Problem, input_weights: Array, key: Array
) -> Term:
    """Return ridges in random directions, each with as many inputs as the prior allows."""
    input_slots, num_inputs, prior = structure.input_slots, len(input_weights), problem.prior
    normals = jax.random.normal(key, (count, num_inputs + input_slots + 1))
    size = jnp.argmax(jnp.where(prior.size_probabilities > 0, jnp.arange(input_slots + 1), 0))
    _, inputs = lax.top_k(jnp.log(input_weights) + normals[:, :num_inputs], input_slots)
    mask = jnp.arange(input_slots) < size
    return Term(
        size=jnp.full(count, size, jnp.int32),
        inputs=jnp.where(mask, inputs, 0),
        direction=jnp.where(mask, normals[:, num_inputs:-1], 0.0) / jnp.sqrt(1.0 * size),
        # Every first knot lies below the data, so that the ridge is smooth on them.
        position=(1 - prior.prob_local) * jax.nn.sigmoid(normals[:, -1]),
        scale=jnp.full(count, 0.8),
        roughness=jnp.full(count, 0.7),
        family=jnp.full(count, Ridges.code, jnp.int32),
    )


def _pruned(ridges: Term) -> Term:
    """Drop the inputs of negligible weight from each ridge, but never its largest."""
    order = jnp.argsort(-jnp.abs(ridges.direction), axis=1)
    direction = jnp.take_along_axis(ridges.direction, order, axis=1)
    is_kept = jnp.abs(direction) >= jnp.minimum(MIN_WEIGHT, jnp.abs(direction[:, :1]))
    direction = jnp.where(is_kept, direction, 0.0)
    return ridges._replace(
        size=jnp.sum(is_kept, axis=1, dtype=jnp.int32),
        inputs=jnp.where(is_kept, jnp.take_along_axis(ridges.inputs, order, axis=1), 0),
        direction=direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
    )
