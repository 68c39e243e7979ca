"""Where a ridge's knots lie, given its projections and the position of the first."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.lockstep import in_lockstep
from bppr_jax.model.numerics.ranks import Lookup, order_statistics
from bppr_jax.model.numerics.reductions import extremes
from bppr_jax.model.problem import Problem


def paper_knots(
    problem: Problem, projections: Float[Array, " n"], position: Array, num_basis: int
) -> Float[Array, " K+2"]:
    """t₀ between the paper's bounds L and U, then even quantiles of the projections above it."""
    values = jnp.where(problem.rows > 0, projections, jnp.inf)
    return _knots(problem, values, problem.num_rows, extremes(values)[0], position, num_basis)


def spread_knots(
    problem: Problem,
    projections: Float[Array, " n"],
    position: Array,
    num_basis: int,
    rows: int,
    even_share: float,
    beyond: float,
) -> Float[Array, " K+2"]:
    """The paper's knots on the first rows, blended with even ones that reach beyond the data."""
    values = jnp.where(problem.rows > 0, projections, jnp.inf)
    lowest, highest = extremes(values)
    count = jnp.minimum(problem.num_rows, rows)
    knots = _knots(problem, values[:rows], count, lowest, position, num_basis)
    margin = beyond * (highest - jnp.maximum(knots[0], lowest))
    start = jnp.maximum(knots[0], lowest - margin)
    even = start + (highest + margin - start) * jnp.arange(num_basis + 1) / num_basis
    share = jnp.array([1.0, *[even_share] * (num_basis - 1), 1.0])
    return jnp.concatenate([knots[:1], share * even + (1 - share) * knots[1:]])


def _knots(
    problem: Problem, values: Array, count: Array, lowest: Array, position: Array, num_basis: int
) -> Array:
    """From `count` projections, padded with +inf."""
    lookup, last = order_statistics(values), count - 1
    (upper,) = _interpolate(lookup, problem.knot_quantile * last[None], last)
    first = upper - (1 - position) * (upper - lowest) / problem.prob_local
    below = jnp.sum(values <= first, dtype=jnp.int32)
    ranks = below + (last - below) * jnp.arange(num_basis + 1) / num_basis
    return jnp.concatenate([first[None], _interpolate(lookup, ranks, last)])


def _interpolate(lookup: Lookup, ranks: Array, last: Array) -> Array:
    low = jnp.minimum(ranks.astype(jnp.int32), last)
    left, right = _look_up_both(lookup, low, jnp.minimum(low + 1, last))
    return left + (ranks - low) * (right - left)


@in_lockstep(lambda lookup, low, high: (lookup(low), lookup(high)))
def _look_up_both(lookup: Lookup, low: Array, high: Array) -> Array:
    return lookup(jnp.concatenate([low, high])).reshape(2, -1)
