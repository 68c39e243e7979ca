"""Moves of one input of a ridge: add, drop and swap.

Adding tilts the direction by an angle towards the new input: θ becomes (θ cos φ, sin φ).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.mcmc.moves.adaptive import input_weights, members
from bppr_jax.mcmc.moves.proposal import Context, Proposal, any_place, only_if, pick, unit, without
from bppr_jax.model.numerics.lockstep import entry, total
from bppr_jax.model.ridge import Ridge, log_prior_inputs

# The angle is proposed with density ∝ 1 / (|φ| + this): about as often at every scale above it.
SMALLEST_ANGLE = 0.01
_LOG_RANGE = math.log1p(math.pi / 2 / SMALLEST_ANGLE)


def add(context: Context) -> Proposal:
    ridge, noise = context.ridge, context.noise
    weights = input_weights(context)
    free = _outside(weights, ridge)
    new = pick(free, noise.uniform[0])
    angle = SMALLEST_ANGLE * (jnp.exp(_LOG_RANGE * noise.uniform[1]) - 1)
    sine = jnp.sin(angle) * jnp.sign(noise.normal[0])
    place = jnp.arange(len(ridge.inputs)) == ridge.size
    wide = ridge._replace(
        size=jnp.minimum(ridge.size + 1, len(ridge.inputs)),
        inputs=jnp.where(place, new, ridge.inputs),
        direction=unit(jnp.where(place, sine, jnp.cos(angle) * ridge.direction)),
    )
    log_ratio = _log_add_ratio(context, ridge, wide, entry(weights, new) / total(free), angle)
    return Proposal(wide, only_if((ridge.size < len(place)) & (total(free) > 0), log_ratio))


def drop(context: Context) -> Proposal:
    ridge, place = context.ridge, any_place(context)
    narrow = without(ridge, place)
    narrow = narrow._replace(direction=unit(narrow.direction))
    weights = input_weights(context)
    chance = entry(weights, entry(ridge.inputs, place)) / total(_outside(weights, narrow))
    angle = jnp.arcsin(jnp.abs(entry(ridge.direction, place)))
    log_ratio = -_log_add_ratio(context, narrow, ridge, chance, angle)
    return Proposal(narrow, only_if(narrow.size > 0, log_ratio))


def swap(context: Context) -> Proposal:
    """Give one input's weight, with either sign, to an input that the ridge lacks."""
    ridge, noise = context.ridge, context.noise
    weights = input_weights(context)
    free = _outside(weights, ridge)
    place = any_place(context)
    old, new = entry(ridge.inputs, place), pick(free, noise.uniform[1])
    here = jnp.arange(len(ridge.inputs)) == place
    swapped = ridge._replace(
        inputs=jnp.where(here, new, ridge.inputs),
        direction=jnp.where(here, jnp.sign(noise.normal[0]), 1.0) * ridge.direction,
    )
    forward = entry(weights, new) / total(free)
    backward = entry(weights, old) / total(_outside(weights, swapped))
    prior = context.problem.input_weights
    log_ratio = jnp.log(entry(prior, new) / entry(prior, old) * backward / forward)
    return Proposal(swapped, only_if(total(free) > 0, log_ratio))


def _log_add_ratio(
    context: Context, narrow: Ridge, wide: Ridge, chance: Array, angle: Array
) -> Array:
    """For adding an input chosen with probability `chance`; the reverse drop has 1 / (a + 1)."""
    # Under a uniform direction φ has density cos^(a - 1) φ times this, the Jacobian included.
    sizes = range(1, len(narrow.inputs) + 1)
    log_norm = np.array([math.lgamma((a + 1) / 2) - math.lgamma(a / 2) for a in sizes])
    log_angle_prior = entry(log_norm - math.log(math.pi) / 2, narrow.size - 1)
    log_angle_prior += (narrow.size - 1) * jnp.log(jnp.cos(angle))
    angle_proposal = 1 / (2 * _LOG_RANGE * (angle + SMALLEST_ANGLE))
    log_prior = log_prior_inputs(context.problem, wide) - log_prior_inputs(context.problem, narrow)
    return log_prior + log_angle_prior - jnp.log(wide.size * chance * angle_proposal)


def _outside(weights: Array, ridge: Ridge) -> Array:
    return jnp.where(members(ridge, len(weights)), 0.0, weights)
