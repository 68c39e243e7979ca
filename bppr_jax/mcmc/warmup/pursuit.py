"""Classical projection pursuit: directions by gradient descent, coefficients solved exactly.

It uses the shrinkage model's ridges, so its result is a state from which a chain can start.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from bppr_jax.model.basis import Shape, block_columns, build_block
from bppr_jax.model.draw import Draw, make_draw
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure
from bppr_jax.run.host.programs import stored

STEPS = 200
LEARNING_RATE = 0.1
# A light penalty on the coefficients keeps the system solvable when two directions meet.
TAU = 300.0
# An input with a smaller weight than this leaves its ridge at the end.
SMALLEST_WEIGHT = 0.02


@functools.partial(stored, static=2)
def pursue(
    structure: Structure, slots: int, problem: Problem, key: Array, num_ridges: Array | int
) -> tuple[Ridge, Draw]:
    """Fit ridges from random directions, by Adam on the profiled sum of squares.

    Returns `num_ridges` ridges in `slots` slots, and the function that they give.
    """
    import optax

    structure = structure._replace(boxes=None)
    start = _random_ridges(
        structure, slots, problem, jax.random.wrap_key_data(key, impl="threefry2x32")
    )
    active = jnp.arange(slots) < num_ridges

    def with_directions(raw: Array) -> Ridge:
        raw = jnp.where(start.used, raw, 0.0)
        return start._replace(direction=raw / jnp.linalg.norm(raw, axis=1, keepdims=True))

    def block_of(ridge: Ridge) -> tuple[Shape, Array]:
        block = build_block(structure, problem, ridge)
        return block.shape, block_columns(problem, block)

    def solve(ridges: Ridge) -> tuple[Shape, Array, Array]:
        shapes, blocks = jax.vmap(block_of)(ridges)
        columns = (blocks * active[:, None, None]).reshape(-1, len(problem.y))
        # At the exact solution the loss is flat in the coefficients, so they need no gradient.
        fixed = lax.stop_gradient(columns)
        system = fixed @ fixed.T + jnp.eye(len(fixed)) / TAU
        beta = jax.scipy.linalg.solve(system, fixed @ problem.y, assume_a="pos")
        return shapes, beta, jnp.sum((problem.y - beta @ columns) ** 2) + beta @ beta / TAU

    def descend(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        raw, memory = carry
        gradient = jax.grad(lambda raw: jnp.log(solve(with_directions(raw))[2] + 1e-12))(raw)
        # An indicator has no gradient to speak of, and tied projections can give an undefined one.
        update, memory = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0.0), memory)
        return raw + update, memory

    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS), b2=0.99)
    raw, _ = lax.fori_loop(0, STEPS, descend, (start.direction, optimiser.init(start.direction)))
    ridges = _pruned(with_directions(raw))
    shapes, beta, squares = solve(ridges)
    ridges = ridges._replace(size=ridges.size * active)
    sigma = jnp.sqrt(squares / problem.num_rows)
    return ridges, make_draw(
        structure, ridges, shapes, beta, jnp.zeros(()), sigma, jnp.asarray(TAU)
    )


def _random_ridges(structure: Structure, count: int, problem: Problem, key: Array) -> Ridge:
    """Ridges as wide as the prior allows; of too many inputs, the promising ones are likelier."""
    slots, inputs = structure.input_slots, len(problem.x)
    normal = jax.random.normal(key, (count, inputs + slots + 1))
    size = jnp.argmax(jnp.where(problem.size_prior > 0, jnp.arange(slots + 1), 0))
    promise = jnp.log(problem.proposal_weights)
    chosen = lax.top_k(promise + normal[:, :inputs], slots)[1]
    used = jnp.arange(slots) < size
    return Ridge(
        size=jnp.full(count, size, jnp.int32),
        inputs=jnp.where(used, chosen, 0),
        direction=jnp.where(used, normal[:, inputs:-1], 0.0) / jnp.sqrt(1.0 * size),
        # Every first knot lies below the data, where the ridge is smooth.
        position=(1 - problem.prob_local) * jax.nn.sigmoid(normal[:, -1]),
        scale=jnp.full(count, 0.8),
        roughness=jnp.full(count, 0.7),
        box=jnp.zeros(count, jnp.int32),
    )


def _pruned(ridges: Ridge) -> Ridge:
    order = jnp.argsort(-jnp.abs(ridges.direction), axis=1)
    direction = jnp.take_along_axis(ridges.direction, order, axis=1)
    kept = jnp.abs(direction) >= jnp.minimum(SMALLEST_WEIGHT, jnp.abs(direction[:, :1]))
    direction = jnp.where(kept, direction, 0.0)
    return ridges._replace(
        size=jnp.sum(kept, axis=1, dtype=jnp.int32),
        inputs=jnp.where(kept, jnp.take_along_axis(ridges.inputs, order, axis=1), 0),
        direction=direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
    )
