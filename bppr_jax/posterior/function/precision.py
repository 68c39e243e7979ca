"""What `as_function` does for a caller who computes in single precision."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from bppr_jax.data import ResponseEncoding
from bppr_jax.data.errors import listing
from bppr_jax.model.draw import Draw
from bppr_jax.model.problem import CONTINUOUS
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.run.host.settings import double_precision, usual_promotion

# Single precision is too coarse if it rounds a draw by this share of its noise sd,
MAX_DRAW_ROUNDING = 0.1
# or an input or an output by this share of its own sd.
MAX_DATA_ROUNDING = 1e-3


def in_double(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function(point, *fixed)` and its derivatives, computed in float64 and then rounded.

    JAX would run a backward pass outside our float64 scope, so derivatives are formed within it.
    """

    rounded = jax.custom_jvp(_in_scope(function))

    @rounded.defjvp
    @usual_promotion()
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        slopes = in_double(jax.jacrev(function))(*primals)
        return rounded(*primals), jnp.sum(slopes * tangents[0], axis=-1)

    return rounded


def _in_scope(function: Callable[..., Array]) -> Callable[..., Array]:
    """JAX's own rules for `vmap` would run outside the scope too, and drop the precision."""

    @custom_vmap
    def scoped(point: Array, *fixed: Any) -> Array:
        with double_precision():
            return function(point.astype(jnp.float64), *fixed).astype(point.dtype)

    @scoped.def_vmap
    def batched(size: int, mapped: list[bool], *arguments: Array) -> tuple[Array, bool]:
        axes = [0 if each else None for each in mapped]
        return _in_scope(jax.vmap(function, axes, axis_size=size))(*arguments), True

    return lambda *arguments: scoped(*arguments)


def warn_of_rounding(function: FittedFunction, response: ResponseEncoding) -> None:
    spreads = [(f.name, f.center, f.scale) for f in function.inputs.features if f.columns]
    spreads += zip(response.names, response.center, np.hypot.reduce(response.loadings), strict=True)
    limits = np.finfo(np.float32)
    eps, tiny, huge = float(limits.eps), float(limits.tiny), float(limits.max)
    coarse = [
        name
        for name, center, sd in spreads
        if sd and (eps * abs(center) + tiny > MAX_DATA_ROUNDING * sd or sd > eps * huge)
    ]
    if coarse:
        cause = f"it cannot resolve {listing(coarse)} at the offset or scale of the data"
    elif any(
        np.any(_rounding(ridges) > MAX_DRAW_ROUNDING * function.resolution(component))
        for component, ridges in enumerate(function.ridges)
    ):
        cause = "some draws are differences of much larger terms, and round by as much as the noise"
    else:
        return
    warnings.warn(
        f"Single precision is too coarse for this fit: {cause}. Call "
        'jax.config.update("jax_enable_x64", True) first.',
        stacklevel=4,
    )


def _rounding(draws: Draw) -> np.ndarray:
    """Roughly, each draw's error in single precision: that of the terms which `evaluate` sums."""
    spline = np.asarray(draws.kind == CONTINUOUS)[..., None]
    knots = np.where(spline, draws.knots, np.arange(draws.knots.shape[-1]))
    reach, gaps = knots[..., -1:] - knots[..., :-2], np.diff(knots[..., 1:-1])
    sizes = np.concatenate([reach[..., :1], reach[..., 1:] ** 2 / (3 * gaps)], axis=-1)
    return 2.0**-24 * np.sqrt(np.sum((draws.coefficients * sizes) ** 2, axis=(1, 2)))
