"""What every move is given and what it returns: a new ridge for one slot."""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.randomness import StepNoise
from bppr_jax.model.numerics.lockstep import MAX_TERMS, entry, in_lockstep, total
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.ridge_priors import RidgePrior


class Context(NamedTuple):
    problem: Problem
    ridges: Ridge
    num_ridges: Int[Array, ""]  # M
    slot: Int[Array, ""]  # a free slot for a birth; otherwise an active one, chosen uniformly
    ridge: Ridge  # the ridge in that slot
    log_step: Float[Array, ""]  # the tuned size of a small move
    noise: StepNoise
    ridge_prior: RidgePrior

    @property
    def others(self) -> Bool[Array, " slots"]:
        """The slots but this one that hold a ridge, and not a box."""
        ridges = self.ridges
        return ridges.active & (ridges.box == 0) & (jnp.arange(len(ridges.size)) != self.slot)


class Proposal(NamedTuple):
    ridge: Ridge
    log_ratio: Float[Array, ""]  # prior ratio × proposal ratio × Jacobian; -inf if impossible


Move = Callable[[Context], Proposal]


def with_fresh_shape(
    context: Context, size: Array, inputs: Array, direction: Array, box: bool = False
) -> Ridge:
    """A new term, whose other fields come from their priors."""
    position, scale, roughness = context.noise.uniform[1:]
    return Ridge(size, inputs, direction, position, scale, roughness, jnp.int32(box))


def any_place(context: Context) -> Array:
    """One of the term's inputs or edges, each as likely."""
    return (context.noise.uniform[0] * context.ridge.size).astype(jnp.int32)


def without(term: Ridge, place: Array) -> Ridge:
    """The term less that input or edge, whose place its last one takes."""
    index, last = jnp.arange(len(term.inputs)), term.size - 1

    def closed(values: Array) -> Array:
        return jnp.where(index < last, jnp.where(index == place, entry(values, last), values), 0)

    return term._replace(size=last, inputs=closed(term.inputs), direction=closed(term.direction))


def symmetric(ridge: Ridge, possible: Array | bool = True) -> Proposal:
    """A proposal that is its own reverse and leaves the prior density as it is."""
    return Proposal(ridge, only_if(possible, jnp.float64(0.0)))


def only_if(possible: Array | bool, log_ratio: Array) -> Array:
    return jnp.where(possible, log_ratio, -jnp.inf)


def _pick_by_counting(weights: Array, uniform: Array) -> Array:
    weights = weights.astype(jnp.int32) if weights.dtype == bool else weights
    if len(weights) > MAX_TERMS:
        return _pick_by_search(weights, uniform)
    *running, whole = accumulate(jnp.unstack(weights))
    return sum((value <= uniform * whole for value in running), jnp.int32(0))


def _pick_by_search(weights: Float[Array, " m"], uniform: Array) -> Int[Array, ""]:
    running = jnp.cumsum(weights)
    return jnp.argmax((running > uniform * running[-1]) & (weights > 0)).astype(jnp.int32)


@in_lockstep(_pick_by_counting)
def pick(weights: Float[Array, " m"], uniform: Array) -> Int[Array, ""]:
    """An index, with probability proportional to its weight."""
    return _pick_by_search(weights, uniform)


def reflect(value: Array) -> Array:
    """Into the interval from 0 to 1, as between mirrors."""
    return jnp.abs(value - 2 * jnp.round(value / 2))


def unit(vector: Array) -> Array:
    """The vector at length one; zero stays zero."""
    squares = total(vector**2)
    # XLA takes a plain x / f(Σ g(x)) for a softmax, and spends minutes on its tilings for a GPU.
    return vector / jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
