"""A fit as a pure JAX function, for other programs to transform."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.data import DataError, InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.model.draw import Draw, join_draws, pad_axis
from bppr_jax.model.problem import CONTINUOUS
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.evaluate import evaluate

# The mean is a sum over the ridges of all draws, which are dealt into blocks of this shape. A
# gradient then needs the memory of one block, however many draws there are.
BLOCK = (64, 4)
# Single precision is too coarse if it rounds a draw by this share of its noise sd,
MAX_DRAW_ROUNDING = 0.1
# or an input or an output by this share of its own sd.
MAX_DATA_ROUNDING = 1e-3


class Blocks(NamedTuple):
    """The ridges of the posterior mean."""

    ridges: Draw  # leading axes: block, then those of BLOCK
    component: Int[Array, " blocks"]
    intercept: Float[Array, " components"]


def as_function(posterior: Posterior) -> Callable[..., Array]:
    """A function f(x, draw=None) in the user's units, which computes in the caller's precision."""
    response, total = posterior.response, posterior.total_draws

    # Host arrays, since one made on a device during a trace would outlive it.
    @functools.cache
    def tables(for_mean: bool, dtype: np.dtype) -> Any:
        if dtype == np.float32:
            _warn_of_rounding(posterior)
        ridges = (_deal if for_mean else _stack)(posterior.components)
        with np.errstate(over="ignore"):
            return jax.tree.map(
                lambda array: array.astype(dtype if array.dtype.kind == "f" else np.int32),
                (ridges, response.loadings, response.center),
            )

    def f(x: Any, draw: Any = None) -> Array:
        """The posterior mean at x (..., features) or, given its index, one of the pooled draws."""
        index = None if draw is None else _checked_index(draw, total)
        design = _design(posterior.inputs, x)
        batch = design.shape[:-1]
        rows = design.reshape(np.prod(batch, dtype=int), design.shape[-1])
        ridges, loadings, center = tables(index is None, np.dtype(design.dtype))
        if index is None:
            scores = _mean_scores(ridges, rows)
        elif isinstance(index, int):
            scores = _draw_scores(Draw(*(array[index] for array in ridges)), rows)
        else:
            scores = _traced_draw_scores(ridges, rows, index)
        values = jnp.matmul(scores.T, loadings, precision="highest") + center[None]
        return values.reshape((*batch, len(center)) if response.multivariate else batch)

    return f


@jax.jit
def _mean_scores(blocks: Blocks, design: Float[Array, "m p"]) -> Float[Array, "components m"]:
    @jax.checkpoint
    def block_sum(ridges: Draw, design: Array) -> Array:
        return evaluate(ridges, design).sum(axis=0)

    def add(scores: Array, block: tuple[Draw, Array]) -> tuple[Array, None]:
        ridges, component = block
        return scores.at[component].add(block_sum(ridges, design)), None

    start = jnp.zeros((len(blocks.intercept), len(design)), design.dtype)
    return lax.scan(add, start, (blocks.ridges, blocks.component))[0] + blocks.intercept[:, None]


_draw_scores = jax.jit(evaluate)


@jax.jit
def _traced_draw_scores(draws: Draw, design: Array, index: Array) -> Array:
    total = len(draws.sigma)
    exists = index < total if index.dtype.kind == "u" else (-total <= index) & (index < total)
    # JAX clamps an index that is out of range. A factor makes the gradient NaN as well.
    scores = evaluate(Draw(*(array[index] for array in draws)), design)
    return scores * jnp.where(exists, 1.0, jnp.nan)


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
    return hasattr(x, "coords") and x.ndim == 2 and x.dims[1] in x.coords


def _trimmed(draws: Draw) -> Draw:
    """Without the places for inputs that no ridge uses: the arrays are compiled into callers."""
    used = max(int(draws.size.max(initial=0)), 1)
    return draws._replace(inputs=draws.inputs[..., :used], weights=draws.weights[..., :used])


def _stack(components: Sequence[Draw]) -> Draw:
    """Leading axes: draw, component."""
    joined = _trimmed(join_draws(components))
    return jax.tree.map(lambda array: np.stack(np.split(array, len(components)), axis=1), joined)


def _deal(components: Sequence[Draw]) -> Blocks:
    parts = [_deal_component(draws) for draws in components]
    owner: Any = np.repeat(np.arange(len(parts)), [len(part.sigma) for part in parts])
    intercept: Any = np.array([draws.intercept.mean() for draws in components])
    ridges = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return Blocks(_trimmed(ridges), owner, intercept)


def _deal_component(draws: Draw) -> Draw:
    active = np.asarray(draws.size) > 0
    size = BLOCK[0] * BLOCK[1]
    count = max(-(-int(active.sum()) // size), 1)

    def deal(array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:
            return np.zeros((count, BLOCK[0]))
        return pad_axis(array[active], 0, count * size).reshape(count, *BLOCK, *array.shape[2:])

    return jax.tree.map(deal, draws._replace(coefficients=draws.coefficients / len(active)))


def _warn_of_rounding(posterior: Posterior) -> None:
    response = posterior.response
    spreads = [(f.name, f.center, f.scale) for f in posterior.inputs.features if f.columns]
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
    elif any(np.any(_rounding(d) > MAX_DRAW_ROUNDING * d.sigma) for d in posterior.components):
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
