"""Non-reversible parallel tempering (Syed and others, 2022) on the fit factor S^(-n/2).

Replicas exchange rungs of the ladder, not states, so a swap moves no large array. Even and odd
pairs take turns, which lets a replica climb or descend without dithering.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.mcmc.schedule import Tuning

UNTRAVELLED, RISING, FALLING = 0, 1, 2


class Ladder(NamedTuple):
    """Rung 0 is the posterior. With one replica the ladder is that rung alone."""

    rung: Int[Array, " replicas"]
    heading: Int[Array, " replicas"]  # RISING since rung 0, or FALLING since the top after that
    log_gaps: Float[Array, " replicas-1"]  # the log of each fall in log heat


class SwapInfo(NamedTuple):
    rates: Float[Array, " replicas-1"]  # each neighbouring pair's probability of acceptance
    round_trips: Int[Array, ""]


def heats(ladder: Ladder, xp: Any = jnp) -> Float[Array, " replicas"]:
    """The power of the fit factor on each rung, from 1 downwards."""
    return xp.exp(-xp.concatenate([xp.zeros(1), xp.cumsum(xp.exp(ladder.log_gaps))]))


def log_swap_ratios(heat: Array, log_fit: Array) -> Float[Array, " replicas-1"]:
    return (heat[:-1] - heat[1:]) * (log_fit[1:] - log_fit[:-1])


def swap_rungs(
    ladder: Ladder, log_fit: Array, uniform: Array, parity: Array
) -> tuple[Ladder, SwapInfo]:
    """Offer a swap to every other pair of neighbouring rungs."""
    count = len(ladder.rung)
    on_rung = ladder.rung == jnp.arange(count)[:, None]
    ratios = log_swap_ratios(heats(ladder), jnp.sum(jnp.where(on_rung, log_fit, 0.0), axis=1))
    rates = jnp.exp(jnp.minimum(ratios, 0.0))
    swapped = ((uniform[:-1] < rates) & (jnp.arange(count - 1) % 2 == parity)).astype(jnp.int32)
    rung = ladder.rung + (jnp.pad(swapped, (0, 1)) - jnp.pad(swapped, (1, 0)))[ladder.rung]

    returned = (rung == 0) & (ladder.heading == FALLING)
    turned = (rung == count - 1) & (ladder.heading == RISING)
    heading = jnp.where(rung == 0, RISING, jnp.where(turned, FALLING, ladder.heading))
    info = SwapInfo(rates, jnp.sum(returned, dtype=jnp.int32))
    return ladder._replace(rung=rung, heading=heading), info


def tune_ladder(ladder: Ladder, rates: Array, gain: Array, num_rows: Array, aim: Tuning) -> Ladder:
    """Widen the gaps that swap more often than the target, and narrow the others."""
    log_gaps = ladder.log_gaps + gain * (rates - aim.swap_rate)
    widest = jnp.log(jnp.maximum(num_rows / aim.min_effective_rows, 2.0)) / max(len(rates), 1)
    tuned = jnp.clip(log_gaps, -12.0, jnp.log(widest))
    return ladder._replace(log_gaps=jnp.where(gain > 0, tuned, ladder.log_gaps))
