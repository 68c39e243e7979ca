"""The birth of a ridge near a guide or near another ridge, and the death that reverses it.

The new direction has an angular central Gaussian law: a normal vector, narrow across the leader's
direction, at length one. Its tails are heavy, and it gives either sign.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.mcmc.moves.proposal import Context, Proposal, only_if, pick, unit, with_fresh_shape
from bppr_jax.model.numerics.lockstep import entry, in_lockstep, on_both, once, total
from bppr_jax.model.ridge import Ridge, log_prior_inputs

# The widths across the leader, of which each is as likely.
WIDTHS = np.array([0.1, 0.01, 0.001])
# A guide leads as often as a ridge of the greatest scale, and a fainter ridge less often.
RIDGE_POWER = 3


def guided_birth(context: Context) -> Proposal:
    problem = context.problem
    ridge, gained = _new_ridge(context)
    log_ratio = jnp.log(problem.mean_ridges / (context.num_ridges + 1)) + gained
    return Proposal(
        ridge, only_if((context.num_ridges < problem.max_ridges) & (gained < jnp.inf), log_ratio)
    )


def guided_death(context: Context) -> Proposal:
    """Impossible unless a guide or another ridge has the same inputs."""
    log_ratio = jnp.log(context.num_ridges / context.problem.mean_ridges) - _lost(context)
    return Proposal(jax.tree.map(jnp.zeros_like, context.ridge), log_ratio)


@once
def _new_and_old(context: Context) -> tuple[Ridge, Array, Array]:
    ridge = _draw(context)
    gained, lost = on_both(lambda each: _log_importance(context, each), ridge, context.ridge)
    return ridge, gained, lost


@in_lockstep(lambda context: _new_and_old(context)[:2])
def _new_ridge(context: Context) -> tuple[Ridge, Array]:
    ridge = _draw(context)
    return ridge, _log_importance(context, ridge)


@in_lockstep(lambda context: _new_and_old(context)[2])
def _lost(context: Context) -> Array:
    return _log_importance(context, context.ridge)


def _leaders(context: Context) -> tuple[Array, Array, Array, Array]:
    """The weights, sizes, inputs and directions of the guides, and of the other slots."""
    guides, ridges = context.problem.guides, context.ridges
    weights = jnp.append(1.0 * (guides.size > 0), context.others * ridges.scale**RIDGE_POWER)
    size, inputs, direction = map(jnp.concatenate, zip(guides[:3], ridges[:3], strict=True))
    return weights, size, inputs, direction


def _draw(context: Context) -> Ridge:
    noise, (weights, *leaders) = context.noise, _leaders(context)
    chosen = pick(weights, noise.uniform[0])
    size, inputs, along = (entry(each, chosen) for each in leaders)
    width = entry(WIDTHS, (len(WIDTHS) * noise.race[0]).astype(jnp.int32))
    normal = jnp.where(jnp.arange(len(along)) < size, noise.normal[: len(along)], 0.0)
    direction = unit(width * normal + (1 - width) * total(normal * along) * along)
    return with_fresh_shape(context, size, inputs, direction)


def _log_importance(context: Context, ridge: Ridge) -> Array:
    """The log of the prior over the proposal's density; infinite if it could not be proposed."""
    weights, size, inputs, direction = _leaders(context)
    held = jnp.where(ridge.used, ridge.inputs, -1)
    same = (inputs[:, :, None] == held) & (jnp.arange(len(held)) < size[:, None])[:, :, None]
    shared = jnp.sum(same, axis=(1, 2), dtype=jnp.int32)
    cosines = jnp.sum(same * direction[:, :, None] * ridge.direction, axis=(1, 2))
    squares = jnp.minimum(cosines**2, 1.0)
    density = sum(
        width * jnp.exp(-ridge.size / 2 * jnp.log(width**2 * squares + 1 - squares))
        for width in WIDTHS.tolist()
    )
    led = jnp.sum(jnp.where((shared == size) & (size == ridge.size), weights * density, 0.0))
    proposal = led / len(WIDTHS) / jnp.maximum(jnp.sum(weights), 1e-300)
    return jnp.where(led > 0, log_prior_inputs(context.problem, ridge) - jnp.log(proposal), jnp.inf)
