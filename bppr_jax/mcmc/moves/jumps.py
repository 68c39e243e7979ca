"""Moves of a whole ridge: birth, death and replacement."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.moves.adaptive import draw_ridge, input_weights, log_proposal, size_weights
from bppr_jax.mcmc.moves.proposal import Context, Proposal, only_if
from bppr_jax.model.numerics.lockstep import in_lockstep, on_both, once
from bppr_jax.model.ridge import Ridge, log_prior_inputs


def birth(context: Context) -> Proposal:
    """Add a ridge. The ratio is the paper's, and needs births as frequent as deaths."""
    problem = context.problem
    ridge, gained = _new_ridge(context)
    log_ratio = jnp.log(problem.mean_ridges / (context.num_ridges + 1)) + gained
    return Proposal(ridge, only_if(context.num_ridges < problem.max_ridges, log_ratio))


def death(context: Context) -> Proposal:
    """Remove a ridge; the reverse birth would see the weights as they stand after the removal."""
    log_ratio = jnp.log(context.num_ridges / context.problem.mean_ridges) - _lost(context)
    return Proposal(jax.tree.map(jnp.zeros_like, context.ridge), log_ratio)


def replace(context: Context) -> Proposal:
    """A death and a birth at once, which need not pass through a model one ridge short."""
    ridge, gained = _new_ridge(context)
    return Proposal(ridge, gained - _lost(context))


@once
def _new_and_old(context: Context) -> tuple[Ridge, Array, Array]:
    """In lockstep all three moves run, so they share one computation."""
    weights = size_weights(context), input_weights(context)
    ridge = draw_ridge(context, *weights)
    gained, lost = on_both(partial(_log_importance, context, weights), ridge, context.ridge)
    return ridge, gained, lost


@in_lockstep(lambda context: _new_and_old(context)[:2])
def _new_ridge(context: Context) -> tuple[Ridge, Array]:
    """With its log importance."""
    weights = size_weights(context), input_weights(context)
    ridge = draw_ridge(context, *weights)
    return ridge, _log_importance(context, weights, ridge)


@in_lockstep(lambda context: _new_and_old(context)[2])
def _lost(context: Context) -> Array:
    """The log importance of the ridge in the slot."""
    return _log_importance(context, (size_weights(context), input_weights(context)), context.ridge)


def _log_importance(context: Context, weights: tuple[Array, Array], ridge: Ridge) -> Array:
    return log_prior_inputs(context.problem, ridge) - log_proposal(context, ridge, *weights)
