"""Non-reversible parallel tempering (Syed and others, 2022) of the likelihood's fit factor.

The temperatures are the rungs of a ladder. Replicas exchange rungs and not states, so a swap moves
no large array. Even and odd pairs of rungs take turns, so that a replica whose swaps are accepted
keeps travelling in one direction.

A replica is a chain's copy at one temperature. The fit factor is the part of the marginal
likelihood that is tempered, which leaves out its penalty on the size of the model. Its log is the
log fit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.mcmc.sampler import Tuning

# A replica is RISING once it has been on rung 0, and FALLING once it has then reached the top.
UNTRAVELLED, RISING, FALLING = 0, 1, 2


class Ladder(NamedTuple):
    """The temperatures of a chain, and which replica has which. Rung 0 is the posterior."""

    rung: Int[Array, " replicas"]
    heading: Int[Array, " replicas"]  # only serves to count round trips
    # From each rung to the next, the log inverse temperature falls by the exponential of this.
    log_gaps: Float[Array, " replicas-1"]

    @property
    def posterior_replica(self) -> Int[Array, ""]:
        """Return the index of the replica that is on rung 0."""
        return self.rung.argmin()


class SwapInfo(NamedTuple):
    """The results of one round of swaps."""

    rates: Float[Array, " replicas-1"]  # the acceptance probability of each pair of rungs
    round_trips: Int[Array, ""]  # the journeys from rung 0 to the top and back that just ended


def inverse_temperatures(ladder: Ladder, xp: Any = jnp) -> Float[Array, " replicas"]:
    """Return the inverse temperature of each rung, from 1 downwards, with the array library xp."""
    return xp.exp(-xp.concatenate([xp.zeros(1), xp.cumsum(xp.exp(ladder.log_gaps))]))


def log_swap_ratios(inverse_temperature: Array, log_fit: Array) -> Float[Array, " replicas-1"]:
    """Return the log Metropolis ratio of swapping each pair of rungs. Both arrays are by rung."""
    return (inverse_temperature[:-1] - inverse_temperature[1:]) * (log_fit[1:] - log_fit[:-1])


def swap_rungs(
    ladder: Ladder, log_fit: Array, uniforms: Array, parity: Array
) -> tuple[Ladder, SwapInfo]:
    """Offer a swap to the even or to the odd pairs of rungs, given each replica's log fit."""
    num_rungs = len(ladder.rung)
    is_on_rung = ladder.rung == jnp.arange(num_rungs)[:, None]
    log_fit_by_rung = jnp.sum(jnp.where(is_on_rung, log_fit, 0.0), axis=1)
    log_ratios = log_swap_ratios(inverse_temperatures(ladder), log_fit_by_rung)
    rates = jnp.exp(jnp.minimum(log_ratios, 0.0))
    is_offered = jnp.arange(num_rungs - 1) % 2 == parity
    swapped = (is_offered & (uniforms[:-1] < rates)).astype(jnp.int32)
    # The lower rung of a swapped pair goes up by one, and the upper one goes down.
    shift_by_rung = jnp.pad(swapped, (0, 1)) - jnp.pad(swapped, (1, 0))
    rung = ladder.rung + shift_by_rung[ladder.rung]

    has_returned = (rung == 0) & (ladder.heading == FALLING)
    has_reached_top = (rung == num_rungs - 1) & (ladder.heading == RISING)
    heading = jnp.where(rung == 0, RISING, jnp.where(has_reached_top, FALLING, ladder.heading))
    info = SwapInfo(rates, jnp.sum(has_returned, dtype=jnp.int32))
    return ladder._replace(rung=rung, heading=heading), info


def tune_ladder(
    ladder: Ladder, rates: Array, gain: Array, num_rows: Array, tuning: Tuning
) -> Ladder:
    """Widen the gaps that swap more often than the target rate, and narrow the others.

    `gain` is the Robbins–Monro step size. It is zero after warm-up, when the ladder stays fixed.
    """
    log_gaps = ladder.log_gaps + gain * (rates - tuning.swap_rate)
    max_temperature = jnp.maximum(num_rows / tuning.min_effective_rows, 2.0)
    max_gap = jnp.log(max_temperature) / max(len(rates), 1)
    tuned = jnp.clip(log_gaps, -12.0, jnp.log(max_gap))
    return ladder._replace(log_gaps=jnp.where(gain > 0, tuned, ladder.log_gaps))
