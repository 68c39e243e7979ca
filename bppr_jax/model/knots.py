"""Where a ridge's knots lie, given its projections and the position of the first."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.problem import Problem
from bppr_jax.model.ranks import Lookup, order_statistics
from bppr_jax.model.reductions import extremes

# The shrinkage model reads its quantiles from this many rows, the first of a shuffled table,
KNOT_ROWS = 128
# and moves them this far towards even spacing, so that tied projections still give distinct knots.
EVEN_SHARE = 0.5
# A natural spline is straight at its end knots, so they lie this share of the span beyond the data.
MARGIN = 0.2


def paper_knots(
    problem: Problem, projections: Float[Array, " n"], position: Array, num_basis: int
) -> Float[Array, " K+2"]:
    """t₀ between the paper's bounds L and U, then even quantiles of the projections above it."""
    values = jnp.where(problem.rows > 0, projections, jnp.inf)
    return _knots(problem, values, problem.num_rows, extremes(values)[0], position, num_basis)


def spread_knots(
    problem: Problem, projections: Float[Array, " n"], position: Array, num_basis: int
) -> Float[Array, " K+2"]:
    """The paper's knots on a subset of the rows, blended with evenly spaced ones."""
    values = jnp.where(problem.rows > 0, projections, jnp.inf)
    lowest, highest = extremes(values)
    count = jnp.minimum(problem.num_rows, KNOT_ROWS)
    knots = _knots(problem, values[:KNOT_ROWS], count, lowest, position, num_basis)
    margin = MARGIN * (highest - jnp.maximum(knots[0], lowest))
    start = jnp.maximum(knots[0], lowest - margin)
    even = start + (highest + margin - start) * jnp.arange(num_basis + 1) / num_basis
    share = jnp.array([1.0, *[EVEN_SHARE] * (num_basis - 1), 1.0])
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
    left, right = lookup(jnp.concatenate([low, jnp.minimum(low + 1, last)])).reshape(2, -1)
    return left + (ranks - low) * (right - left)
