"""Moves that change one input of a ridge: add, drop and swap.

Adding an input tilts the direction towards it by an angle φ, so that θ becomes (θ cos φ, sin φ).

A ridge is a function of θ'x, where θ is a unit vector on a few inputs. The adaptive weights favour
the inputs that other ridges use.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.mcmc.moves.adaptive import input_weights, uses_input
from bppr_jax.mcmc.moves.proposal import (
    Context,
    Proposal,
    normalised,
    only_if,
    random_index,
    without_input,
)
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.numerics.second_forms import entry, short_sum
from bppr_jax.model.numerics.small_matrices import weighted_choice
from bppr_jax.model.terms import Term
from bppr_jax.model.terms.ridge import log_prior_of_inputs

# φ is proposed with density ∝ 1 / (|φ| + SMALLEST_ANGLE), which is nearly log-uniform above that.
SMALLEST_ANGLE = 0.01
_LOG_ANGLE_RANGE = math.log1p(math.pi / 2 / SMALLEST_ANGLE)


def add(context: Context, randoms: MoveRandoms) -> Proposal:
    """Add an input, chosen by the adaptive weights."""
    ridge = context.term
    input_slots = len(ridge.inputs)
    weights = input_weights(context)
    candidates = _weights_of_unused(weights, ridge)
    new_input = weighted_choice(candidates, randoms.uniform())
    angle = SMALLEST_ANGLE * (jnp.exp(_LOG_ANGLE_RANGE * randoms.uniform()) - 1)
    sine = jnp.sin(angle) * jnp.sign(randoms.normal())
    is_new = jnp.arange(input_slots) == ridge.size
    larger = ridge._replace(
        size=jnp.minimum(ridge.size + 1, input_slots),
        inputs=jnp.where(is_new, new_input, ridge.inputs),
        direction=normalised(jnp.where(is_new, sine, jnp.cos(angle) * ridge.direction)),
    )
    input_probability = entry(weights, new_input) / short_sum(candidates)
    log_ratio = _log_add_ratio(context, ridge, larger, input_probability, angle)
    is_possible = (ridge.size < input_slots) & (short_sum(candidates) > 0)
    return Proposal(larger, only_if(is_possible, log_ratio))


def drop(context: Context, randoms: MoveRandoms) -> Proposal:
    """Remove an input, chosen uniformly. This reverses `add`."""
    ridge = context.term
    index = random_index(randoms, ridge.size)
    smaller = without_input(ridge, index)
    smaller = smaller._replace(direction=normalised(smaller.direction))
    weights = input_weights(context)
    dropped_weight = entry(weights, entry(ridge.inputs, index))
    input_probability = dropped_weight / short_sum(_weights_of_unused(weights, smaller))
    angle = jnp.arcsin(jnp.abs(entry(ridge.direction, index)))
    log_ratio = -_log_add_ratio(context, smaller, ridge, input_probability, angle)
    return Proposal(smaller, only_if(smaller.size > 0, log_ratio))


def swap(context: Context, randoms: MoveRandoms) -> Proposal:
    """Give one input's entry of the direction, with either sign, to an input that is not in use."""
    ridge = context.term
    weights = input_weights(context)
    candidates = _weights_of_unused(weights, ridge)
    index = random_index(randoms, ridge.size)
    old_input = entry(ridge.inputs, index)
    new_input = weighted_choice(candidates, randoms.uniform())
    is_swapped = jnp.arange(len(ridge.inputs)) == index
    swapped = ridge._replace(
        inputs=jnp.where(is_swapped, new_input, ridge.inputs),
        direction=jnp.where(is_swapped, jnp.sign(randoms.normal()), 1.0) * ridge.direction,
    )
    forward = entry(weights, new_input) / short_sum(candidates)
    backward = entry(weights, old_input) / short_sum(_weights_of_unused(weights, swapped))
    prior_weights = context.problem.prior.input_weights
    prior_ratio = entry(prior_weights, new_input) / entry(prior_weights, old_input)
    log_ratio = jnp.log(prior_ratio * backward / forward)
    return Proposal(swapped, only_if(short_sum(candidates) > 0, log_ratio))


def _log_add_ratio(
    context: Context, smaller: Term, larger: Term, input_probability: Array, angle: Array
) -> Array:
    """Return the log ratio of adding an input that was chosen with `input_probability`.

    If the smaller ridge has a inputs, the reverse drop chooses that one with probability 1/(a + 1).
    """
    # Under a uniform direction, φ has density cos^(a - 1) φ times a constant that depends on a.
    # That density includes the Jacobian.
    sizes = range(1, len(smaller.inputs) + 1)
    log_constants = np.array([math.lgamma((a + 1) / 2) - math.lgamma(a / 2) for a in sizes])
    log_angle_prior = entry(log_constants - math.log(math.pi) / 2, smaller.size - 1)
    log_angle_prior += (smaller.size - 1) * jnp.log(jnp.cos(angle))
    angle_proposal = 1 / (2 * _LOG_ANGLE_RANGE * (angle + SMALLEST_ANGLE))
    prior = context.problem.prior
    log_prior_ratio = log_prior_of_inputs(prior, larger) - log_prior_of_inputs(prior, smaller)
    log_forward_over_backward = jnp.log(larger.size * input_probability * angle_proposal)
    return log_prior_ratio + log_angle_prior - log_forward_over_backward


def _weights_of_unused(weights: Array, ridge: Term) -> Array:
    """Return the inputs' weights, with zeros for those that the ridge already has."""
    return jnp.where(uses_input(ridge, len(weights)), 0.0, weights)
