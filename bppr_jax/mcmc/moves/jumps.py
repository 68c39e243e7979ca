"""Moves of a whole ridge: birth, death and replacement.

A ridge's importance is its prior density over its proposal density, as in importance sampling.
"""

from jax import Array

from bppr_jax.mcmc.moves.adaptive import draw_ridge, log_proposal_probability
from bppr_jax.mcmc.moves.proposal import Context, Proposal, birth_of, death_of
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.terms import Term
from bppr_jax.model.terms.ridge import log_prior_of_inputs


def birth(context: Context, randoms: MoveRandoms) -> Proposal:
    """Add a ridge from the adaptive proposal."""
    ridge = draw_ridge(context, randoms)
    return birth_of(context, ridge, context.mean_ridges, _log_importance(context, ridge))


def death(context: Context, randoms: MoveRandoms) -> Proposal:
    """Remove a ridge.

    A birth favours the inputs and the sizes that the present ridges use. The reverse birth would
    not count the removed ridge, so the proposal density counts only `context.other_ridges`.
    """
    return death_of(context, context.mean_ridges, _log_importance(context, context.term))


def replace(context: Context, randoms: MoveRandoms) -> Proposal:
    """Make a death and a birth at once, so as not to pass through a model one ridge short."""
    ridge = draw_ridge(context, randoms)
    return Proposal(ridge, _log_importance(context, ridge) - _log_importance(context, context.term))


def _log_importance(context: Context, ridge: Term) -> Array:
    """Return the log of a ridge's prior density over its density under the adaptive proposal."""
    log_prior = log_prior_of_inputs(context.problem.prior, ridge)
    return log_prior - log_proposal_probability(context, ridge)
