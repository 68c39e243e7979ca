"""A fit as a pure JAX function, for other programs to transform."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.data import DataError, InputEncoding, ResponseEncoding
from bppr_jax.data.errors import listing
from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.problem import BOX
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.precision import in_double, warn_of_rounding
from bppr_jax.posterior.function.ridges import evaluate, stacked_ridges, trimmed
from bppr_jax.run.host.settings import usual_promotion

# The mean is a sum over the ridges of all draws, which are dealt into blocks of this shape. A
# gradient then needs the memory of one block, however many draws there are.
BLOCK = (64, 4)


class Blocks(NamedTuple):
    """The terms of the posterior mean."""

    # With leading axes block, then those of BLOCK; and each block's component.
    ridges: tuple[Draw, Int[Array, " blocks"]]
    boxes: tuple[Draw, Int[Array, " blocks"]]
    intercept: Float[Array, " components"]


class Emulator:
    """A function f(x, draw=None) in the user's units, which computes in the caller's precision."""

    def __init__(self, function: FittedFunction, response: ResponseEncoding) -> None:
        self._function, self._response = function, response
        self._tables: dict[tuple[bool, np.dtype], Any] = {}
        self._background = _background(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Emulator, (self._function, self._response)

    @usual_promotion()
    def __call__(self, x: Any, draw: Any = None) -> Array:
        """The posterior mean at x (..., features) or, given its index, one of the pooled draws."""
        function = self._function
        index = None if draw is None else _checked_index(draw, len(function.sigma))
        design = _design(function.inputs, x)
        batch = design.shape[:-1]
        rows = design.reshape(np.prod(batch, dtype=int), design.shape[-1])
        summed = index is None and function.transform.linear
        ridges, loadings, center = self._table(summed, np.dtype(design.dtype))
        if summed:
            scores = _mean_scores(ridges, rows) + self._background(rows, None)
        elif index is None:
            working = _draw_scores(Draw(*(array[:, 0] for array in ridges)), rows)
            working += self._background(rows, None)
            scores = function.transform.expected(working, ridges.sigma, jnp).mean(axis=0)[None]
        else:
            scores = self._draw(ridges, rows, index)
        values = jnp.matmul(scores.T, loadings, precision="highest") + center[None]
        if limits := self._response.limits:
            values = jnp.clip(values, *limits)
        return values.reshape((*batch, len(center)) if self._response.multivariate else batch)

    def _draw(self, ridges: Draw, rows: Array, index: int | Array) -> Array:
        total, factor = len(self._function.sigma), jnp.ones((), rows.dtype)
        if not isinstance(index, int):
            ridges = jax.tree.map(jnp.asarray, ridges)
            exists = (index < total) & (index.dtype.kind == "u" or -total <= index)
            # JAX cannot raise for an index out of range. A factor makes the gradient NaN as well.
            factor = jnp.where(exists, factor, jnp.nan)
        one = Draw(*(array[index % total] for array in ridges))
        working = _draw_scores(one, rows) + self._background(rows, index % total)
        return factor * self._function.transform.expected(working, one.sigma[:, None], jnp)

    def _table(self, summed: bool, dtype: np.dtype) -> Any:
        """Host arrays, since one made on a device during a trace would outlive it."""
        if (summed, dtype) not in self._tables:
            if dtype == np.float32:
                warn_of_rounding(self._function, self._response)
            ridges = (_deal if summed else stacked_ridges)(self._function.ridges)
            with np.errstate(over="ignore"):
                self._tables[summed, dtype] = jax.tree.map(
                    lambda array: array.astype(dtype if array.dtype.kind == "f" else np.int32),
                    (ridges, self._response.loadings, self._response.center),
                )
        return self._tables[summed, dtype]


def _background(function: FittedFunction) -> Callable[[Array, Any], Any]:
    """From design rows and a draw's index to its values (component, m), computed in float64.

    Without an index it gives their mean or, under a transform, all the draws (draws, m).
    """
    if (table := function.table()) is None:
        return lambda design, index: 0.0
    linear, neighbours = function.transform.linear, function.neighbours
    summed = table.pooled() if linear else table

    def pooled(point: Array) -> Array:
        values = summed.every(point[None], neighbours)[..., 0]
        return values.mean(axis=0) if linear else values[:, 0]

    def single(point: Array, index: Array) -> Array:
        return table.one(index, point[None], neighbours)[:, 0]

    of_all = jax.jit(jax.vmap(in_double(pooled), out_axes=1))
    of_one = jax.jit(jax.vmap(in_double(single), in_axes=(0, None), out_axes=1))
    return lambda design, index: of_all(design) if index is None else of_one(design, index)


@jax.jit
def _mean_scores(blocks: Blocks, design: Float[Array, "m p"]) -> Float[Array, "components m"]:
    @partial(jax.checkpoint, static_argnums=2)
    def block_sum(ridges: Draw, design: Array, boxes: bool) -> Array:
        return evaluate(ridges, design, boxes=boxes).sum(axis=0)

    def add(boxes: bool, scores: Array, block: tuple[Draw, Array]) -> tuple[Array, None]:
        ridges, component = block
        return scores.at[component].add(block_sum(ridges, design, boxes)), None

    scores = jnp.zeros((len(blocks.intercept), len(design)), design.dtype)
    for boxes, dealt in ((False, blocks.ridges), (True, blocks.boxes)):
        if len(dealt[1]):
            scores = lax.scan(partial(add, boxes), scores, dealt)[0]
    return scores + blocks.intercept[:, None]


_draw_scores = jax.jit(evaluate)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _checked_index(draw: Any, total: int) -> int | Array:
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
    """Known values are checked, and are standardised before they lose any precision."""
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


def _deal(components: Sequence[Draw]) -> Blocks:
    def dealt(boxes: bool) -> tuple[Draw, Any]:
        parts = [_deal_component(draws, boxes) for draws in components]
        owner = np.repeat(np.arange(len(parts)), [len(part.sigma) for part in parts])
        return trimmed(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)), owner

    intercept: Any = np.array([draws.intercept.mean() for draws in components])
    return Blocks(dealt(False), dealt(True), intercept)


def _deal_component(draws: Draw, boxes: bool) -> Draw:
    active = (np.asarray(draws.size) > 0) & ((np.asarray(draws.kind) == BOX) == boxes)
    size = BLOCK[0] * BLOCK[1]
    count = -(-int(active.sum()) // size)

    def deal(array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:
            return np.zeros((count, BLOCK[0]))
        return pad_axis(array[active], 0, count * size).reshape(count, *BLOCK, *array.shape[2:])

    return jax.tree.map(deal, draws._replace(coefficients=draws.coefficients / len(active)))
