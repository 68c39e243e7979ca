"""Where a ridge's knots lie, given its projections and the position of its first knot.

The projections are θ'x on the training rows. The first knot t₀ lies the share `position` of the way
from L to U. U is a quantile of the projections, and L lies so far below it that t₀ exceeds the
lowest projection with prior probability p₀. A spline of K basis functions has K + 2 knots.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.ranks import PairLookup, rank_lookup
from bppr_jax.model.numerics.reductions import extremes
from bppr_jax.model.problem import PriorArrays, Problem


def paper_knots(
    problem: Problem, projections: Float[Array, " n"], position: Array, num_basis: int
) -> Float[Array, " K+2"]:
    """Return t₀ between the paper's bounds L and U, then even quantiles of the values above it."""
    values = jnp.where(problem.data.row_mask > 0, projections, jnp.inf)
    lowest, _ = extremes(values)
    return _quantile_knots(
        problem.prior, values, problem.data.num_rows, lowest, position, num_basis
    )


def spread_knots(
    problem: Problem,
    projections: Float[Array, " n"],
    position: Array,
    num_basis: int,
    max_rows: int,
    even_share: float,
    margin_share: float,
) -> Float[Array, " K+2"]:
    """Return the paper's knots for the first `max_rows` rows, moved towards evenly spaced ones.

    Inner knots move `even_share` of the way, and the two end knots all the way. The even knots
    extend beyond the projections by `margin_share` of their span.
    """
    values = jnp.where(problem.data.row_mask > 0, projections, jnp.inf)
    lowest, highest = extremes(values)
    count = jnp.minimum(problem.data.num_rows, max_rows)
    knots = _quantile_knots(problem.prior, values[:max_rows], count, lowest, position, num_basis)
    margin = margin_share * (highest - jnp.maximum(knots[0], lowest))
    start = jnp.maximum(knots[0], lowest - margin)
    even_knots = start + (highest + margin - start) * jnp.arange(num_basis + 1) / num_basis
    shares = jnp.array([1.0, *[even_share] * (num_basis - 1), 1.0])
    return jnp.concatenate([knots[:1], shares * even_knots + (1 - shares) * knots[1:]])


def _quantile_knots(
    prior: PriorArrays, values: Array, count: Array, lowest: Array, position: Array, num_basis: int
) -> Array:
    """Return the paper's knots for `count` projections, which are followed by padding of +inf."""
    lookup, last_rank = rank_lookup(values), count - 1
    (upper_bound,) = _interpolate(lookup, prior.knot_quantile * last_rank[None], last_rank)
    # The lower bound L is such that t₀ lies above the lowest projection with probability p₀.
    first_knot = upper_bound - (1 - position) * (upper_bound - lowest) / prior.prob_local
    num_below = jnp.sum(values <= first_knot, dtype=jnp.int32)
    ranks = num_below + (last_rank - num_below) * jnp.arange(num_basis + 1) / num_basis
    return jnp.concatenate([first_knot[None], _interpolate(lookup, ranks, last_rank)])


def _interpolate(lookup: PairLookup, ranks: Array, last_rank: Array) -> Array:
    """Return the quantiles at fractional ranks, by linear interpolation of order statistics."""
    lower_ranks = jnp.minimum(ranks.astype(jnp.int32), last_rank)
    upper_ranks = jnp.minimum(lower_ranks + 1, last_rank)
    lower, upper = lookup(lower_ranks, upper_ranks)
    return lower + (ranks - lower_ranks) * (upper - lower)
