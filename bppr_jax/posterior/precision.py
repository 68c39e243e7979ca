"""What `as_function` does for a caller who computes in single precision."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from bppr_jax.data import InputEncoding, ResponseEncoding
from bppr_jax.data.errors import listing
from bppr_jax.run.host.settings import double_precision, usual_promotion

# Single precision is too coarse if it rounds an input or an output by this share of its sd.
MAX_ROUNDING = 1e-3


def in_double(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compute `function(point, *fixed)` and its derivatives in float64, and then round them.

    JAX would run a backward pass outside our float64 scope, so derivatives are formed within it.
    """

    rounded = jax.custom_jvp(_in_scope(function))

    @rounded.defjvp
    @usual_promotion()
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        values = rounded(*primals)
        # Reverse mode makes a pass for each result, and forward mode one for each input.
        jacobian = jax.jacrev if values.size <= primals[0].size else jax.jacfwd
        slopes = in_double(jacobian(function))(*primals)
        return values, jnp.sum(slopes * tangents[0], axis=-1)

    return rounded


def _in_scope(function: Callable[..., Array]) -> Callable[..., Array]:
    """Run the function in float64, also under `vmap`, whose usual rule would leave that scope."""

    @custom_vmap
    def scoped(point: Array, *fixed: Any) -> Array:
        with double_precision():
            return function(point.astype(jnp.float64), *fixed).astype(point.dtype)

    @scoped.def_vmap
    def batched(size: int, mapped: list[bool], *arguments: Array) -> tuple[Array, bool]:
        axes = [0 if each else None for each in mapped]
        return _in_scope(jax.vmap(function, axes, axis_size=size))(*arguments), True

    return lambda *arguments: scoped(*arguments)


def warn_of_rounding(inputs: InputEncoding, response: ResponseEncoding) -> None:
    """Warn if single precision cannot resolve an input or an output at the data's offset."""
    spreads = [(f.name, f.center, f.scale) for f in inputs.features if f.columns]
    spreads += zip(response.names, response.center, np.hypot.reduce(response.loadings), strict=True)
    limits = np.finfo(np.float32)
    eps, tiny, huge = float(limits.eps), float(limits.tiny), float(limits.max)
    coarse = [
        name
        for name, center, sd in spreads
        if sd and (eps * abs(center) + tiny > MAX_ROUNDING * sd or sd > eps * huge)
    ]
    if coarse:
        warnings.warn(
            f"Single precision is too coarse for this fit: it cannot resolve {listing(coarse)} at "
            "the offset or scale of the data. "
            'Call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=4,
        )
