"""The adaptive proposal of Nott, Kuk and Duc: favour the sizes and inputs that other ridges use.

A ridge's size is its number of inputs. The other ridges are all those of the present state but the
one that the move adds, removes or changes.
"""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bppr_jax.mcmc.moves.proposal import Context, new_term, normalised
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.numerics.second_forms import entry, short_sum, top_indices
from bppr_jax.model.numerics.small_matrices import count_occurrences, weighted_choice
from bppr_jax.model.terms import Ridges, Term

# The trapezoid rule for Wallenius's integral, with nodes that are evenly spaced in log time. The
# integrand is smooth and dies off at both ends, so the rule converges geometrically.
_SPACING = 0.25
_TIMES = np.exp(np.arange(-19.0, 5.0, _SPACING))
_QUADRATURE_WEIGHTS = _SPACING * _TIMES * np.exp(-_TIMES)


def size_weights(context: Context) -> Float[Array, " A+1"]:
    """Return ω, the proposal weight of each size: a constant plus the other ridges of that size."""
    probabilities = context.problem.prior.size_probabilities
    smoothing = context.proposal_weights.size_smoothing
    sizes = jnp.where(context.other_ridges, context.terms.size, -1)
    counts = count_occurrences(sizes, len(probabilities))
    return smoothing * probabilities * short_sum(probabilities > 0) + counts


def input_weights(context: Context) -> Float[Array, " p"]:
    """Return υ, the proposal weight of each input: a constant plus the other ridges that use it."""
    weights, terms = context.proposal_weights, context.terms
    inputs = jnp.where(terms.input_mask & context.other_ridges[:, None], terms.inputs, -1)
    counts = count_occurrences(inputs.ravel(), len(weights.input_weights))
    return weights.input_smoothing * weights.input_weights + counts


def uses_input(ridge: Term, num_inputs: int) -> Bool[Array, " p"]:
    """Return a mask of the design columns that are among the ridge's inputs."""
    inputs = jnp.unstack(jnp.where(ridge.input_mask, ridge.inputs, -1))
    return functools.reduce(operator.or_, (column == np.arange(num_inputs) for column in inputs))


def draw_ridge(context: Context, randoms: MoveRandoms) -> Term:
    """Draw a ridge's size and inputs by the adaptive weights, and the rest from the prior."""
    input_slots = len(context.term.inputs)
    size = weighted_choice(size_weights(context), randoms.uniform())
    weights = _weights_for_size(context, size)
    # The largest log weights plus Gumbel noise are a weighted sample without replacement.
    gumbels = -jnp.log(-jnp.log(randoms.uniforms(len(weights))))
    inputs = top_indices((jnp.log(weights) + gumbels).astype(jnp.float32), input_slots)
    mask = jnp.arange(input_slots) < size
    direction = normalised(jnp.where(mask, randoms.normals(input_slots), 0.0))
    return new_term(randoms, Ridges.code, size, jnp.where(mask, inputs, 0), direction)


def log_proposal_probability(context: Context, ridge: Term) -> Array:
    """Return the log probability that `draw_ridge` gives this ridge's size and set of inputs."""
    weights = size_weights(context)
    size_probability = entry(weights, ridge.size) / short_sum(weights)
    return jnp.log(size_probability * wallenius(_weights_for_size(context, ridge.size), ridge))


def wallenius(weights: Float[Array, " p"], ridge: Term) -> Float[Array, ""]:
    """Return the probability that weighted draws without replacement give the ridge's inputs.

    Let each input arrive at an exponential time whose rate is its weight. We need the probability
    that all the ridge's inputs arrive before the first of the others. That is an integral of
    positive terms, whereas the sum by inclusion and exclusion would suffer from cancellation.
    """
    other_weight = short_sum(jnp.where(uses_input(ridge, len(weights)), 0.0, weights))
    rates = jnp.where(ridge.input_mask, entry(weights, ridge.inputs) / other_weight, jnp.inf)
    all_have_arrived = math.prod(1 - jnp.exp(-rate * _TIMES) for rate in jnp.unstack(rates))
    return jnp.where(other_weight > 0, jnp.sum(all_have_arrived * _QUADRATURE_WEIGHTS), 1.0)


def _weights_for_size(context: Context, size: Array) -> Array:
    """Return the inputs' proposal weights for a ridge of this size."""
    # A ridge of one input ignores the other ridges, so that unused inputs keep being tried.
    return jnp.where(size == 1, context.proposal_weights.input_weights, input_weights(context))
