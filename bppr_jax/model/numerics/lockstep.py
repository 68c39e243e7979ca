"""Second forms of small operations, for lanes that take their steps together under `vmap`.

That is how a GPU runs, and at our sizes its time goes on launching kernels. So these forms are the
ones that XLA fuses into the fewest. They give the results of the plain forms, up to rounding, and
a CPU runs them too under `chain_method="vectorized"`, so it can check what a GPU would compute.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Function = Callable[..., Any]

# A sum of this many terms or fewer is written out, since a reduction takes a kernel of its own.
MAX_TERMS = 20

# While in lockstep, what the functions marked `once` have returned.
_results: ContextVar[dict[Any, Any] | None] = ContextVar("lockstep", default=None)


@contextmanager
def lockstep() -> Iterator[None]:
    """Trace the second forms. JAX's caches do not see this, so call no jitted function of ours."""
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def other_form(applies: Callable[[], bool], other: Function) -> Callable[[Function], Function]:
    """Give a function another form, for when that `applies`."""

    def decorate(plain: Function) -> Function:
        @functools.wraps(plain)
        def chosen(*arguments: Any) -> Any:
            return (other if applies() else plain)(*arguments)

        return chosen

    return decorate


in_lockstep = functools.partial(other_form, lambda: _results.get() is not None)


def once(function: Function) -> Function:
    """For a second form that several moves need: trace it once for the very same argument."""

    @functools.wraps(function)
    def remembered(argument: Any) -> Any:
        results, key = _results.get(), (function, id(argument))
        assert results is not None
        if key not in results:
            results[key] = function(argument), argument  # held, so that its id stays its own
        return results[key][0]

    return remembered


def _term_by_term(values: Array) -> Array:
    if values.shape[-1] > MAX_TERMS:
        return jnp.sum(values, axis=-1)
    return sum(jnp.unstack(values, axis=-1), jnp.int32(0))


@in_lockstep(_term_by_term)
def total(values: Array) -> Array:
    """The sum along the last axis."""
    return jnp.sum(values, axis=-1)


@in_lockstep(lambda values: functools.reduce(jnp.maximum, jnp.unstack(values)))
def greatest(values: Array) -> Array:
    """The greatest entry of a short vector."""
    return jnp.max(values)


def _on_a_pair(function: Function, first: Any, second: Any) -> tuple[Array, Array]:
    def pair(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(jnp.int32, (2, *a.shape), 0) == 0, a, b)

    results = jax.vmap(function)(jax.tree.map(pair, first, second))
    return results[0], results[1]


@in_lockstep(_on_a_pair)
def on_both(function: Function, first: Any, second: Any) -> tuple[Array, Array]:
    return function(first), function(second)


def _both_ways(first: Array, one: Function, other: Function) -> Any:
    return jax.tree.map(functools.partial(jnp.where, first), one(), other())


@in_lockstep(_both_ways)
def either(first: Array, one: Function, other: Function) -> Any:
    """`lax.cond`, which under `vmap` would also select among all that its branches read."""
    return lax.cond(first, one, other)


@custom_vmap
def _gather(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


@_gather.def_vmap
def _gather_in_lanes(size: int, mapped: list[bool], table: Array, index: Array) -> tuple[Any, bool]:
    # With the lanes' tables end to end, no kernel is needed to pair each index with its lane.
    if mapped[0]:
        index = index if mapped[1] else jnp.broadcast_to(index, (size, *index.shape))
        lane = lax.broadcasted_iota(index.dtype, index.shape, 0)
        index = lane * table.shape[1] + jnp.clip(index, 0, table.shape[1] - 1)
        table = table.reshape(-1, *table.shape[2:])
    return _gather(table, index), True


@in_lockstep(_gather)
def entry(table: Array, index: Array) -> Array:
    """table[index]. An index out of range gives some entry."""
    return jnp.asarray(table)[index]
