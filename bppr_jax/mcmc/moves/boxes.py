"""Moves of a box. What is new comes from the prior, so only counts enter the ratios."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bppr_jax.mcmc.moves.proposal import (
    Context,
    Proposal,
    any_place,
    only_if,
    pick,
    reflect,
    symmetric,
    with_fresh_shape,
    without,
)
from bppr_jax.model.numerics.lockstep import entry


def box_birth(context: Context) -> Proposal:
    problem, noise = context.problem, context.noise
    size, (inputs, cuts) = pick(problem.edge_prior, noise.uniform[0]), _edges(context)
    used = jnp.arange(len(cuts)) < size
    box = with_fresh_shape(context, size, inputs * used, cuts * used, box=True)
    log_ratio = jnp.log(problem.mean_boxes / (context.num_ridges + 1))
    return Proposal(box, only_if(context.num_ridges < problem.max_ridges, log_ratio))


def box_death(context: Context) -> Proposal:
    log_ratio = jnp.log(context.num_ridges / context.problem.mean_boxes)
    return Proposal(jax.tree.map(jnp.zeros_like, context.ridge), log_ratio)


def shift_edge(context: Context) -> Proposal:
    """By anything from the input's whole range to the gap between two rows of a long table."""
    box, noise = context.ridge, context.noise
    step = jnp.exp(-8 * noise.uniform[1]) * noise.normal[0]
    moved = 2 * reflect((1 + box.direction + step) / 2) - 1
    here = jnp.arange(len(moved)) == any_place(context)
    return symmetric(box._replace(direction=jnp.where(here, moved, box.direction)))


def add_edge(context: Context) -> Proposal:
    box, (inputs, cuts), prior = context.ridge, _edges(context), context.problem.edge_prior
    here, size = jnp.arange(len(cuts)) == box.size, jnp.minimum(box.size + 1, len(prior) - 1)
    grown = box._replace(
        size=size,
        inputs=jnp.where(here, inputs, box.inputs),
        direction=jnp.where(here, cuts, box.direction),
    )
    log_ratio = jnp.log(entry(prior, size) / entry(prior, box.size))
    return Proposal(grown, only_if(size > box.size, log_ratio))


def drop_edge(context: Context) -> Proposal:
    box, prior = context.ridge, context.problem.edge_prior
    shrunk = without(box, any_place(context))
    return Proposal(shrunk, jnp.log(entry(prior, shrunk.size) / entry(prior, box.size)))


def _edges(context: Context) -> tuple[Array, Array]:
    """An input and a cut for each of the slot's places."""
    count, running = len(context.ridge.inputs), jnp.cumsum(context.problem.input_weights)
    below = running < context.noise.race[:count, None] * running[-1]
    return jnp.sum(below, axis=1, dtype=jnp.int32), lax.erf(context.noise.normal[:count] / 2**0.5)
