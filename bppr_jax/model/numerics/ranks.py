"""Order statistics. On a CPU, a histogram finds a few of them several times faster than a sort."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.model.numerics.lockstep import entry, in_lockstep
from bppr_jax.model.numerics.one_function import in_one_function
from bppr_jax.model.numerics.reductions import extremes, from_keys, to_keys

# From ranks, counted from zero, to the values that hold them.
Lookup = Callable[[Array], Array]

# Up to this many values are always sorted.
MAX_SORTED = 1024
# Room for the values in the bin of each wanted rank. If that is too little, all are sorted.
ROOM = 8
_WORD, _LINE = 32, 16


def _by_one_sort(values: Array) -> Lookup:
    keys = lax.sort(to_keys(values), is_stable=False)
    return lambda ranks: from_keys(entry(keys, ranks))


def _by_comparing(values: Array) -> Lookup:
    keys, least = to_keys(values), jnp.iinfo(jnp.int64).min
    below = lax.optimization_barrier(jnp.sum(keys < keys[:, None], axis=1))
    return lambda ranks: from_keys(jnp.max(jnp.where(below <= ranks[:, None], keys, least), axis=1))


@in_lockstep(_by_one_sort)
@in_one_function(_by_comparing)
def order_statistics(values: Float[Array, " n"]) -> Lookup:
    """An exact lookup of the finite values; padding is +inf."""
    if len(values) <= MAX_SORTED:
        return _sort(values).__getitem__
    bins, counts = _histogram(values)

    def by_sorting(ranks: Array) -> Array:
        return _sort(values)[ranks]

    def by_histogram(ranks: Array) -> Array:
        found, complete = _select(values, bins, counts, ranks)
        return lax.cond(complete, lambda _: found, by_sorting, ranks)

    return partial(lax.platform_dependent, cpu=by_histogram, default=by_sorting)


def _leaders_by_comparing(values: Array, count: int) -> Array:
    index = jnp.arange(len(values), dtype=jnp.int32)
    ahead = jnp.where(values == values[:, None], index < index[:, None], values > values[:, None])
    ranks = jnp.sum(ahead, axis=1, dtype=jnp.int32)
    return jnp.sum((ranks == index[:count, None]) * index, axis=1, dtype=jnp.int32)


@in_one_function(_leaders_by_comparing)
def leaders(values: Float[Array, " p"], count: int) -> Int[Array, " count"]:
    """The places of the greatest values, in order; of equal ones, the first."""
    return lax.top_k(values, count)[1]


def _histogram(values: Array) -> tuple[Int[Array, " n"], Int[Array, "lines 16"]]:
    """Each value's bin, of about as many as there are values, and the counts in lines."""
    last = len(values) // _LINE * _LINE - 1
    lowest, highest = extremes(values)
    # The highest value lies in the middle of its bin, clear of rounding; padding gets the last.
    places = (values - lowest) * ((last - 0.5) / (highest - lowest))
    bins = jnp.where(places < last, places, last).astype(jnp.int32)
    counts = jnp.zeros(last + 1, jnp.int32).at[bins].add(1, mode="promise_in_bounds")
    return bins, counts.reshape(-1, _LINE)


def _select(values: Array, bins: Array, counts: Array, ranks: Array) -> tuple[Array, Array]:
    """Sort only the bins that hold the ranks. Also says whether there was room for them."""
    line, in_line = _locate(jnp.sum(counts, axis=1, dtype=jnp.int32), ranks)
    column, in_bin = _locate(counts[line], in_line)
    wanted = line * _LINE + column
    chosen = bins == wanted[0]
    for i in range(1, len(ranks)):
        chosen |= bins == wanted[i]
    rows, count = _true_places(chosen, ROOM * (len(ranks) + 1))
    real = jnp.arange(len(rows)) < count
    earlier = jnp.sum(real & (bins[rows] < wanted[:, None]), axis=1)
    return _sort(jnp.where(real, values[rows], jnp.inf))[earlier + in_bin], count <= len(rows)


def _true_places(mask: Bool[Array, " n"], size: int) -> tuple[Int[Array, " size"], Array]:
    """The first `size` true places and the count of all, from the mask packed into words."""
    bit = jnp.arange(_WORD, dtype=jnp.uint32)
    bits = jnp.pad(mask, (0, -len(mask) % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    words = jnp.sum(bits << bit, axis=1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    word, in_word = _locate(counts, jnp.arange(size, dtype=jnp.int32))
    up_to = lax.population_count(words[word][:, None] << (_WORD - 1 - bit)).astype(jnp.int32)
    return _WORD * word + jnp.sum(up_to <= in_word[:, None], axis=1, dtype=jnp.int32), counts.sum()


def _locate(counts: Int[Array, "... groups"], ranks: Int[Array, " m"]) -> tuple[Array, Array]:
    """The group that holds each rank, and the rank within it."""
    passed = jnp.cumsum(counts, axis=-1) <= ranks[:, None]
    before = jnp.sum(passed * counts, axis=1, dtype=jnp.int32)
    return jnp.sum(passed, axis=1, dtype=jnp.int32), ranks - before


def _sort(values: Array) -> Array:
    return from_keys(lax.sort(to_keys(values), is_stable=False))
