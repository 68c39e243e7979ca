"""Order statistics. On a CPU, a histogram finds a few of them several times faster than a sort."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.model.numerics.reductions import extremes
from bppr_jax.model.numerics.second_forms import order_statistics

# A function from two vectors of ranks, counted from zero, to the values that have those ranks.
PairLookup = Callable[[Array, Array], tuple[Array, Array]]

# Up to this many values are always sorted.
MAX_SORTED = 1024
# The bin of each wanted rank may hold about this many values. With more, all values are sorted.
VALUES_PER_RANK = 8
# The bins are searched in groups, so that no long cumulative sum is needed.
_BINS_PER_GROUP = 16
_WORD_BITS = 32


def rank_lookup(values: Float[Array, " n"]) -> PairLookup:
    """Return an exact lookup of the values by rank. They may be padded with +inf.

    It takes two vectors at once, since an interpolated quantile needs two neighbouring ranks.
    """
    if len(values) <= MAX_SORTED:
        lookup = order_statistics(values)
        return lambda first, second: (lookup(first), lookup(second))
    bins, counts = _histogram(values)

    def by_sorting(first: Array, second: Array) -> tuple[Array, Array]:
        lookup = order_statistics(values)
        return lookup(first), lookup(second)

    def by_histogram(first: Array, second: Array) -> tuple[Array, Array]:
        selected, had_room = _select(values, bins, counts, jnp.concatenate([first, second]))
        pair = selected[: len(first)], selected[len(first) :]
        return lax.cond(had_room, lambda *_: pair, by_sorting, first, second)

    return partial(lax.platform_dependent, cpu=by_histogram, default=by_sorting)


def _histogram(values: Array) -> tuple[Int[Array, " n"], Int[Array, "groups 16"]]:
    """Return each value's bin, among about as many bins as values, and the count in each bin."""
    last_bin = len(values) // _BINS_PER_GROUP * _BINS_PER_GROUP - 1
    lowest, highest = extremes(values)
    # The highest value lies in the middle of its bin, clear of rounding. Padding gets the last bin.
    positions = (values - lowest) * ((last_bin - 0.5) / (highest - lowest))
    bins = jnp.where(positions < last_bin, positions, last_bin).astype(jnp.int32)
    counts = jnp.zeros(last_bin + 1, jnp.int32).at[bins].add(1, mode="promise_in_bounds")
    return bins, counts.reshape(-1, _BINS_PER_GROUP)


def _select(values: Array, bins: Array, counts: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the values of these ranks, by sorting only the values in their bins.

    The second result is false if those values overflowed a fixed buffer, which voids the first.
    """
    group, rank_in_group = _locate(jnp.sum(counts, axis=1, dtype=jnp.int32), ranks)
    bin_in_group, rank_in_bin = _locate(counts[group], rank_in_group)
    wanted_bins = group * _BINS_PER_GROUP + bin_in_group
    is_wanted = bins == wanted_bins[0]
    for i in range(1, len(ranks)):
        is_wanted |= bins == wanted_bins[i]
    rows, num_wanted = _true_indices(is_wanted, VALUES_PER_RANK * (len(ranks) + 1))
    is_real = jnp.arange(len(rows)) < num_wanted
    num_in_lower_bins = jnp.sum(is_real & (bins[rows] < wanted_bins[:, None]), axis=1)
    lookup = order_statistics(jnp.where(is_real, values[rows], jnp.inf))
    return lookup(num_in_lower_bins + rank_in_bin), num_wanted <= len(rows)


def _true_indices(mask: Bool[Array, " n"], size: int) -> tuple[Int[Array, " size"], Array]:
    """Return the indices of the first `size` true entries, and the number of all the true ones.

    Packing the mask into words of bits makes this much quicker than `jnp.nonzero`.
    """
    bit = jnp.arange(_WORD_BITS, dtype=jnp.uint32)
    bits = jnp.pad(mask, (0, -len(mask) % _WORD_BITS)).reshape(-1, _WORD_BITS).astype(jnp.uint32)
    words = jnp.sum(bits << bit, axis=1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    word, rank_in_word = _locate(counts, jnp.arange(size, dtype=jnp.int32))
    # Shifting out the higher bits leaves those up to each bit to be counted.
    shifted = words[word][:, None] << (_WORD_BITS - 1 - bit)
    counts_up_to_bit = lax.population_count(shifted).astype(jnp.int32)
    bit_in_word = jnp.sum(counts_up_to_bit <= rank_in_word[:, None], axis=1, dtype=jnp.int32)
    return _WORD_BITS * word + bit_in_word, counts.sum()


def _locate(counts: Int[Array, "... groups"], ranks: Int[Array, " m"]) -> tuple[Array, Array]:
    """Return the group that holds each rank, given the groups' sizes, and the rank within it."""
    is_earlier = jnp.cumsum(counts, axis=-1) <= ranks[:, None]
    num_before = jnp.sum(is_earlier * counts, axis=1, dtype=jnp.int32)
    return jnp.sum(is_earlier, axis=1, dtype=jnp.int32), ranks - num_before
