"""`as_function`: a fit as a pure JAX function, for other programs to transform.

The *design* is the matrix of standardised inputs and dummies. A *pooled* draw is numbered among the
draws of all the chains.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.data import DataError, InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.draw_table import DrawTable
from bppr_jax.posterior.function.evaluation import evaluate_traced
from bppr_jax.posterior.precision import in_double, warn_of_rounding
from bppr_jax.posterior.predict import link_sd
from bppr_jax.run.host.settings import usual_promotion


class TracedFunction:
    """A function f(x, draw=None) in the user's units, with results in the caller's precision."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._has_checked_rounding = False

    def __reduce__(self) -> tuple[Any, ...]:
        return TracedFunction, (self._posterior,)

    @usual_promotion()
    def __call__(self, x: Any, draw: Any = None) -> Array:
        """Return the posterior mean at x (..., features) or, given its index, one pooled draw."""
        posterior, response = self._posterior, self._posterior.response
        index = None if draw is None else _checked_index(draw, posterior.total_draws)
        design = _design(posterior.inputs, x)
        if design.dtype == np.float32 and not self._has_checked_rounding:
            self._has_checked_rounding = True
            warn_of_rounding(posterior.inputs, response)
        batch = design.shape[:-1]
        rows = design.reshape(np.prod(batch, dtype=int), design.shape[-1])
        if not len(rows):
            values = jnp.zeros((0, len(response.names)), rows.dtype)
        elif index is None:
            values = self._mean(rows)
        else:
            values = self._draw(rows, index % posterior.total_draws)
            values *= _nan_if_out_of_range(index, posterior.total_draws, rows.dtype)
        if response.layout:
            return values.reshape(*batch, *response.layout.shape)
        return values.reshape((*batch, len(response.names)) if response.multivariate else batch)

    @functools.cached_property
    def _mean(self) -> Callable[..., Array]:
        """The compiled function from design rows to the posterior mean."""
        with jax.ensure_compile_time_eval():
            emulator = condensing.emulator(self._posterior)
            emulator.prepare(of_members=not emulator.is_linear)
        return _compiled(lambda design: emulator.mean(design, jnp, evaluate_traced))

    @functools.cached_property
    def _draw(self) -> Callable[..., Array]:
        """The compiled function from design rows and a draw's index to that draw of f."""
        function, response = self._posterior.function, self._posterior.response
        with jax.ensure_compile_time_eval():
            tables = [DrawTable.of(function, c) for c in range(len(function.ridges))]
        noise_sds = link_sd(self._posterior) if response.link else None

        def of_draw(design: Array, draw: Array) -> Array:
            working = jnp.stack([table(design, draw) for table in tables], axis=-1)
            scores = function.transform.expected(working, jnp.asarray(function.sigma)[draw], jnp)
            values = scores @ response.loadings + response.center
            if response.link:
                return response.link.expected(values, jnp.asarray(noise_sds)[draw], jnp)
            return jnp.clip(values, *response.limits) if response.limits else values

        return _compiled(of_draw)


def _compiled(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compile `function(design, *fixed)`, so that it computes in float64 for any caller.

    The terms of a GP are far larger than their sum, so single precision would lose it.
    """

    def at_one_row(row: Array, *fixed: Any) -> Array:
        return function(row[None], *fixed)[0]

    @jax.jit
    def in_any_precision(design: Array, *fixed: Any) -> Array:
        if design.dtype == np.float64:
            return function(design, *fixed)
        return jax.vmap(lambda row: in_double(at_one_row)(row, *fixed))(design)

    return in_any_precision


def _nan_if_out_of_range(index: int | Array, total: int, dtype: Any) -> Array:
    """Return a factor of 1 or NaN, since JAX cannot raise. It makes a gradient NaN as well."""
    is_unsigned = not isinstance(index, int) and index.dtype.kind == "u"
    exists = (index < total) & (is_unsigned or -total <= index)
    return jnp.where(exists, 1, jnp.nan).astype(dtype)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _checked_index(draw: Any, total: int) -> int | Array:
    """Check a draw's index. The range of a traced one cannot be checked here."""
    traced = _is_traced(draw)
    index: Any = jnp.asarray(draw) if traced else np.asarray(draw)
    if index.dtype.kind not in "iu" or index.ndim:
        raise TypeError(
            f"draw must be one whole number, but it has type {index.dtype} and shape "
            f"{index.shape}. For several draws, use jax.vmap(f, in_axes=(None, 0))."
        )
    if traced:
        return index.astype(np.promote_types(index.dtype, f"{index.dtype.kind}4"))
    if not -total <= int(index) < total:
        raise ValueError(f"There is no draw {index}: the pooled draws run from 0 to {total - 1}.")
    return int(index)


def _design(inputs: InputEncoding, x: Any) -> Array:
    """Return the design. Values that are not traced are checked, and standardised in float64."""
    if _is_traced(x):
        return inputs.design(inputs.codes_from_numbers(x, jnp), jnp)
    if hasattr(x, "columns") or hasattr(x, "keys") or _has_labelled_columns(x):
        return jnp.asarray(inputs.encode(x))
    x = np.ma.asarray(x)
    if x.dtype.kind in "cmMOSU":
        raise TypeError(
            f"x must hold real numbers, not {x.dtype}. Give a category of text as the index of "
            "its level in sorted order, or pass a data frame."
        )
    x = x.astype(float).filled(np.nan)
    codes = inputs.codes_from_numbers(x)
    if (unusable := np.isinf(codes) if inputs.imputes else ~np.isfinite(codes)).any():
        place = tuple(np.argwhere(unusable)[0].tolist())
        feature = inputs.features[place[-1]]
        wanted = "a finite number"
        if feature.levels and not feature.interpolates:
            which = "the index of one" if isinstance(feature.levels[0], str) else "one"
            wanted = f"{which} of the levels {listing(feature.levels)}"
        raise DataError(f"x{list(place)} is {x[place]}, but {feature.name!r} must be {wanted}.")
    return jnp.asarray(inputs.design(codes))


def _has_labelled_columns(x: Any) -> bool:
    return hasattr(x, "dims") and x.ndim == 2 and x.dims[1] in x.coords
