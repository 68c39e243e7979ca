"""The moves of a box. Whatever is new comes from the prior, so only counts enter the ratios.

A box is a term of f that is constant between edges on a few inputs, and zero outside. An edge's cut
is the share of its input's range that it excludes: from below if positive, and from above if
negative. `context.term` is the box that a move is to change.
"""

import jax.numpy as jnp
from jax import Array, lax

from bppr_jax.mcmc.moves.proposal import (
    Context,
    Proposal,
    birth_of,
    death_of,
    new_term,
    only_if,
    random_index,
    reflect,
    symmetric,
    without_input,
)
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.numerics.second_forms import entry
from bppr_jax.model.numerics.small_matrices import weighted_choice
from bppr_jax.model.terms.box import Box, Boxes, box_prior


def box_birth(context: Context, randoms: MoveRandoms) -> Proposal:
    """Add a box from the prior."""
    prior = box_prior(context.problem)
    num_edges = weighted_choice(prior.size_probabilities, randoms.uniform())
    inputs, cuts = _edges_from_prior(context, randoms)
    is_edge = jnp.arange(len(cuts)) < num_edges
    term = new_term(randoms, Boxes.code, num_edges, inputs * is_edge, cuts * is_edge)
    return birth_of(context, term, prior.mean_boxes, log_importance=0.0)


def box_death(context: Context, randoms: MoveRandoms) -> Proposal:
    """Remove a box."""
    return death_of(context, box_prior(context.problem).mean_boxes, log_importance=0.0)


def shift_edge(context: Context, randoms: MoveRandoms) -> Proposal:
    """Move one edge, by anything from its input's whole range to the gap between two close rows."""
    box = Box.from_term(context.term)
    is_shifted = jnp.arange(len(box.cuts)) == random_index(randoms, box.num_edges)
    step = jnp.exp(-8 * randoms.uniform()) * randoms.normal()
    shifted_cuts = 2 * reflect((1 + box.cuts + step) / 2) - 1  # reflected in -1 and 1
    box = box._replace(cuts=jnp.where(is_shifted, shifted_cuts, box.cuts))
    return symmetric(box.into(context.term))


def add_edge(context: Context, randoms: MoveRandoms) -> Proposal:
    """Add an edge from the prior."""
    box = Box.from_term(context.term)
    max_edges = len(box_prior(context.problem).size_probabilities) - 1
    inputs, cuts = _edges_from_prior(context, randoms)
    is_new = jnp.arange(len(cuts)) == box.num_edges
    larger = box._replace(
        num_edges=jnp.minimum(box.num_edges + 1, max_edges),
        inputs=jnp.where(is_new, inputs, box.inputs),
        cuts=jnp.where(is_new, cuts, box.cuts),
    )
    log_ratio = _log_prior_ratio(context, larger.num_edges, box.num_edges)
    return Proposal(larger.into(context.term), only_if(box.num_edges < max_edges, log_ratio))


def drop_edge(context: Context, randoms: MoveRandoms) -> Proposal:
    """Remove an edge, chosen uniformly. The prior rules out removing the only one."""
    num_edges = Box.from_term(context.term).num_edges
    smaller = without_input(context.term, random_index(randoms, num_edges))
    return Proposal(smaller, _log_prior_ratio(context, num_edges - 1, num_edges))


def _log_prior_ratio(context: Context, new_num_edges: Array, old_num_edges: Array) -> Array:
    """Return the log ratio of the prior probabilities of two numbers of edges."""
    probabilities = box_prior(context.problem).size_probabilities
    return jnp.log(entry(probabilities, new_num_edges) / entry(probabilities, old_num_edges))


def _edges_from_prior(context: Context, randoms: MoveRandoms) -> tuple[Array, Array]:
    """Draw an input and a cut for every edge that a box's arrays have room for."""
    count = len(context.term.inputs)
    cumulative = jnp.cumsum(context.problem.prior.input_weights)
    thresholds = randoms.uniforms(count)[:, None] * cumulative[-1]
    inputs = jnp.sum(cumulative < thresholds, axis=1, dtype=jnp.int32)
    # The error function turns standard normal numbers into uniform ones between -1 and 1.
    return inputs, lax.erf(randoms.normals(count) / 2**0.5)
