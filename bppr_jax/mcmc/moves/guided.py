"""The birth of a ridge near a known direction, and the death that reverses it.

The known direction, called the centre, is an initial direction or that of another ridge. The new
direction has an angular central Gaussian distribution: a normal vector that is narrow across the
centre, scaled to unit length. Its tails are heavy, and it gives either sign.

The initial directions come from classical projection pursuit before sampling. A ridge's `scale`,
from 0 to 1, sets the prior sd of its coefficients.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.mcmc.moves.proposal import (
    Context,
    Proposal,
    birth_of,
    death_of,
    new_term,
    normalised,
    only_if,
)
from bppr_jax.mcmc.proposal_weights import Directions
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.numerics.second_forms import entry, short_sum
from bppr_jax.model.numerics.small_matrices import weighted_choice
from bppr_jax.model.terms import Ridges, Term
from bppr_jax.model.terms.ridge import log_prior_of_inputs

# The standard deviations across the centre, each of which is equally likely.
WIDTHS = np.array([0.1, 0.01, 0.001])
# An initial direction is the centre with weight 1, and a ridge with its `scale` to this power.
SCALE_POWER = 3


def guided_birth(context: Context, randoms: MoveRandoms) -> Proposal:
    """Add a ridge near a centre, on the same inputs. It is impossible if there is no centre."""
    ridge = _draw_ridge(context, randoms)
    log_importance = _log_importance(context, ridge)
    log_importance = only_if(log_importance < jnp.inf, log_importance)
    return birth_of(context, ridge, context.mean_ridges, log_importance)


def guided_death(context: Context, randoms: MoveRandoms) -> Proposal:
    """Remove a ridge. It is impossible unless some centre has the same inputs."""
    log_importance = _log_importance(context, context.term)
    return death_of(context, context.mean_ridges, log_importance)


def _draw_ridge(context: Context, randoms: MoveRandoms) -> Term:
    """Choose a centre and a width, and draw a ridge whose direction is near that centre."""
    weights, centres = _centres(context)
    chosen = weighted_choice(weights, randoms.uniform())
    size, inputs, centre = (entry(array, chosen) for array in centres)
    width = entry(WIDTHS, (len(WIDTHS) * randoms.uniforms(1)[0]).astype(jnp.int32))
    normal = jnp.where(jnp.arange(len(centre)) < size, randoms.normals(len(centre)), 0.0)
    direction = normalised(width * normal + (1 - width) * short_sum(normal * centre) * centre)
    return new_term(randoms, Ridges.code, size, inputs, direction)


def _centres(context: Context) -> tuple[Array, Directions]:
    """Return the centres' weights, and the centres: initial ones, then the present terms'."""
    initial, terms = context.proposal_weights.initial_directions, context.terms
    weights = jnp.append(1.0 * (initial.size > 0), context.other_ridges * terms.scale**SCALE_POWER)
    present = Directions(terms.size, terms.inputs, terms.direction)
    return weights, jax.tree.map(lambda *arrays: jnp.concatenate(arrays), initial, present)


def _log_importance(context: Context, ridge: Term) -> Array:
    """Return the log of prior over proposal density; +inf if the ridge could not be proposed."""
    weights, centres = _centres(context)
    inputs = jnp.where(ridge.input_mask, ridge.inputs, -1)
    centre_mask = jnp.arange(len(inputs)) < centres.size[:, None]
    # The axes are the centre, the centre's input, and the ridge's input.
    matches = (centres.inputs[:, :, None] == inputs) & centre_mask[:, :, None]
    num_shared = jnp.sum(matches, axis=(1, 2), dtype=jnp.int32)
    has_same_inputs = (num_shared == centres.size) & (centres.size == ridge.size)
    cosines = jnp.sum(matches * centres.direction[:, :, None] * ridge.direction, axis=(1, 2))
    squares = jnp.minimum(cosines**2, 1.0)
    densities = sum(
        width * jnp.exp(-ridge.size / 2 * jnp.log(width**2 * squares + 1 - squares))
        for width in WIDTHS.tolist()
    )
    weighted_sum = jnp.sum(jnp.where(has_same_inputs, weights * densities, 0.0))
    proposal_density = weighted_sum / len(WIDTHS) / jnp.maximum(jnp.sum(weights), 1e-300)
    log_prior = log_prior_of_inputs(context.problem.prior, ridge)
    return jnp.where(weighted_sum > 0, log_prior - jnp.log(proposal_density), jnp.inf)
