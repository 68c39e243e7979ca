"""The adaptive proposal of Nott, Kuk and Duc: favour the sizes and inputs that other ridges use."""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from bppr_jax.mcmc.moves.proposal import Context, pick, unit, with_fresh_shape
from bppr_jax.model.numerics.lockstep import entry, in_lockstep, once, total
from bppr_jax.model.numerics.one_function import in_one_function
from bppr_jax.model.numerics.ranks import leaders
from bppr_jax.model.ridge import Ridge

# Trapezoid nodes in log time for Wallenius's integral, whose integrand is smooth and dies off
# at both ends, so that the rule converges geometrically.
_SPACING = 0.25
_TIMES = np.exp(np.arange(-19.0, 5.0, _SPACING))
_WEIGHTS = _SPACING * _TIMES * np.exp(-_TIMES)


def size_weights(context: Context) -> Float[Array, " slots+1"]:
    """ω, from the ridges outside the context's slot."""
    prior = context.problem.size_prior
    return context.problem.size_smoothing * prior * total(prior > 0) + _count_sizes(context)


def input_weights(context: Context) -> Float[Array, " p"]:
    """υ, from the ridges outside the context's slot."""
    return _add_uses(context, context.problem.input_smoothing * context.problem.proposal_weights)


@once
def _count_both(context: Context) -> tuple[Array, Array]:
    """The other ridges of each size, and those that use each input, from one reduction."""
    ridges, inputs = context.ridges, len(context.problem.x)
    codes = jnp.column_stack([jnp.where(ridges.used, ridges.inputs, -1), inputs + ridges.size])
    codes = lax.optimization_barrier(jnp.where(context.others[:, None], codes, -1).ravel())
    kinds = np.arange(inputs + len(context.problem.size_prior), dtype=np.int32)
    counts = lax.optimization_barrier(jnp.sum(codes == kinds[:, None], axis=1, dtype=jnp.int32))
    return counts[inputs:], counts[:inputs]


@in_lockstep(lambda context: _count_both(context)[0])
def _count_sizes(context: Context) -> Array:
    sizes = jnp.where(context.others, context.ridges.size, -1)
    return jnp.sum(sizes[:, None] == jnp.arange(len(context.problem.size_prior)), axis=0)


def _add_uses_by_comparing(context: Context, base: Array) -> Array:
    held = jnp.where(context.ridges.used & context.others[:, None], context.ridges.inputs, -1)
    inputs = np.arange(len(base), dtype=np.int32)[:, None]
    return base + jnp.sum(held.ravel() == inputs, axis=1, dtype=jnp.int32)


@in_lockstep(lambda context, base: base + _count_both(context)[1])
@in_one_function(_add_uses_by_comparing)
def _add_uses(context: Context, base: Array) -> Array:
    used = context.ridges.used & context.others[:, None]
    return base.at[context.ridges.inputs.ravel()].add(
        used.ravel().astype(float), mode="promise_in_bounds"
    )


def _members_one_by_one(ridge: Ridge, num_inputs: int) -> Array:
    held = jnp.unstack(jnp.where(ridge.used, ridge.inputs, -1))
    return functools.reduce(operator.or_, (each == np.arange(num_inputs) for each in held))


@in_lockstep(_members_one_by_one)
def members(ridge: Ridge, num_inputs: int) -> Bool[Array, " p"]:
    return jnp.any((ridge.inputs[:, None] == jnp.arange(num_inputs)) & ridge.used[:, None], axis=0)


def draw_ridge(context: Context, sizes: Array, inputs: Array) -> Ridge:
    """Size and inputs by their weights; all else from the prior."""
    noise, slots = context.noise, len(sizes) - 1
    size = pick(sizes, noise.uniform[0])
    # The first arrivals of an exponential race are a weighted sample without replacement.
    arrival = jnp.log(_set_weights(context, size, inputs)) - jnp.log(-jnp.log(noise.race))
    chosen = leaders(arrival.astype(jnp.float32), slots)
    used = jnp.arange(slots) < size
    direction = unit(jnp.where(used, noise.normal[:slots], 0.0))
    return with_fresh_shape(context, size, jnp.where(used, chosen, 0), direction)


def log_proposal(context: Context, ridge: Ridge, sizes: Array, inputs: Array) -> Array:
    """The log probability that `draw_ridge` gives this size and set of inputs."""
    weights = _set_weights(context, ridge.size, inputs)
    return jnp.log(entry(sizes, ridge.size) / total(sizes) * wallenius(weights, ridge))


def wallenius(weights: Float[Array, " p"], ridge: Ridge) -> Float[Array, ""]:
    """The probability that weighted draws without replacement give a ridge's unordered inputs.

    It is the chance that all of them arrive before the first of the rest: an integral of positive
    terms, where the inclusion–exclusion sum would cancel.
    """
    rest = total(jnp.where(members(ridge, len(weights)), 0.0, weights))
    integrand = _all_arrived(jnp.where(ridge.used, entry(weights, ridge.inputs) / rest, jnp.inf))
    return jnp.where(rest > 0, integrand @ _WEIGHTS, 1.0)


@in_lockstep(lambda rates: math.prod(1 - jnp.exp(-rate * _TIMES) for rate in jnp.unstack(rates)))
def _all_arrived(rates: Array) -> Array:
    return jnp.prod(1 - jnp.exp(-rates[:, None] * _TIMES), axis=0)


def _set_weights(context: Context, size: Array, inputs: Array) -> Array:
    # A lone input ignores the other ridges, so that inputs not yet in use keep being tried.
    return jnp.where(size == 1, context.problem.proposal_weights, inputs)
