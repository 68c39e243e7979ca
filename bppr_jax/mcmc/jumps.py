"""Moves of a whole ridge: birth, death and replacement."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.adaptive import draw_ridge, input_weights, log_proposal, size_weights
from bppr_jax.mcmc.proposal import Context, Proposal, only_if
from bppr_jax.model.lockstep import in_lockstep, on_both
from bppr_jax.model.ridge import Ridge, log_prior_inputs


def birth(context: Context) -> Proposal:
    """Add a ridge. The ratio is the paper's, and needs births as frequent as deaths."""
    problem = context.problem
    weights = size_weights(context), input_weights(context)
    ridge = draw_ridge(context, *weights)
    log_ratio = jnp.log(problem.mean_ridges / (context.num_ridges + 1))
    log_ratio += _log_gain(context, ridge, weights)
    return Proposal(ridge, only_if(context.num_ridges < problem.max_ridges, log_ratio))


def death(context: Context) -> Proposal:
    """Remove a ridge; the reverse birth would see the weights as they stand after the removal."""
    weights = size_weights(context), input_weights(context)
    log_ratio = jnp.log(context.num_ridges / context.problem.mean_ridges)
    log_ratio -= _log_loss(context, weights)
    return Proposal(jax.tree.map(jnp.zeros_like, context.ridge), log_ratio)


def replace(context: Context) -> Proposal:
    """A death and a birth at once, which need not pass through a model one ridge short."""
    weights = size_weights(context), input_weights(context)
    ridge = draw_ridge(context, *weights)
    return Proposal(ridge, _log_gain(context, ridge, weights) - _log_loss(context, weights))


def _gain_and_loss(context: Context, weights: tuple[Array, Array]) -> tuple[Array, Array]:
    """In lockstep all three moves run, and XLA finds that this is one computation for them all."""
    importance = partial(_log_importance, context, weights=weights)
    return on_both(importance, draw_ridge(context, *weights), context.ridge)


@in_lockstep(lambda context, ridge, weights: _gain_and_loss(context, weights)[0])
def _log_gain(context: Context, ridge: Ridge, weights: tuple[Array, Array]) -> Array:
    """For the ridge that `draw_ridge` gave."""
    return _log_importance(context, ridge, weights)


@in_lockstep(lambda context, weights: _gain_and_loss(context, weights)[1])
def _log_loss(context: Context, weights: tuple[Array, Array]) -> Array:
    return _log_importance(context, context.ridge, weights)


def _log_importance(context: Context, ridge: Ridge, weights: tuple[Array, Array]) -> Array:
    return log_prior_inputs(context.problem, ridge) - log_proposal(context, ridge, *weights)
