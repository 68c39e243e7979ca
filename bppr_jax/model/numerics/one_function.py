"""Code that XLA compiles as one function on a CPU, where it would dispatch each operation alone.

On a small table, dispatching is a third of a step. XLA does so only if the code has no sort, no
scatter and no product that it hands to a library, so a few operations have another form here.
"""

import functools
import math
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import xla_metadata
from jaxtyping import Float

from bppr_jax.model.numerics.lockstep import Function, other_form

# From this release on, XLA is known to fall back on dispatching where it cannot do as asked.
AVAILABLE = jax.__version_info__ >= (0, 12, 1)
# XLA writes out a product by itself if neither of its long sides is above this.
MAX_TILE = 128
# Ranks are found by comparing every pair, of at most so many rows or inputs.
MAX_ROWS, MAX_INPUTS = 512, 64

_inside: ContextVar[bool] = ContextVar("one_function", default=False)


def possible(rows: int, inputs: int, columns: int) -> bool:
    return AVAILABLE and rows <= MAX_ROWS and inputs <= MAX_INPUTS and columns <= MAX_TILE


def as_one_function(function: Function, *arguments: Any) -> Any:
    """`function(*arguments)`. JAX's caches do not see the other forms, so jit none of them."""
    token = _inside.set(True)
    try:
        tags = {"xla_cpu_small_call": "true", "inlineable": "false"}
        return xla_metadata.xla_metadata_call(lambda: function(*arguments), **tags)()
    finally:
        _inside.reset(token)


in_one_function = functools.partial(other_form, _inside.get)


def _product_by_tiles(a: Array, b: Array) -> Array:
    if len(b) <= MAX_TILE:
        return a @ b
    tile = math.gcd(len(b), MAX_TILE)
    parts = jnp.einsum("ktm,tmd->tkd", a.reshape(len(a), -1, tile), b.reshape(-1, tile, b.shape[1]))
    return parts.sum(axis=0)


@in_one_function(_product_by_tiles)
def product(a: Float[Array, "k n"], b: Float[Array, "n d"]) -> Float[Array, "k d"]:
    """Over a table's padded rows."""
    return a @ b
