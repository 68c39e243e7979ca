"""Which inputs a fit uses, alone and together, and whether that use changes f."""

import itertools
import math
from collections import defaultdict
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.predict import untransformed

if TYPE_CHECKING:
    import xarray as xr

# Sums of squares over more rows than this are estimated from a sample.
MAX_ROWS, MAX_BACKGROUND_ROWS = 1024, 256
ROWS_PER_LEVEL = 8

# From ascending sets of features to draws.
Sets = dict[tuple[int, ...], np.ndarray]


def inclusion(posterior: Posterior, threshold: float) -> "xr.DataArray":
    import xarray as xr

    coords = {"feature": list(posterior.inputs.names)}
    return xr.DataArray(_probabilities(posterior, 1, threshold), coords, name="inclusion")


def interactions(posterior: Posterior, threshold: float) -> "xr.DataArray":
    import xarray as xr

    upper, names = _probabilities(posterior, 2, threshold), list(posterior.inputs.names)
    return xr.DataArray(upper + upper.T, {"feature": names, "other": names}, name="interactions")


def _probabilities(posterior: Posterior, order: int, threshold: float) -> np.ndarray:
    """For each ascending set of `order` features, the share of draws in which it counts."""
    if isinstance(threshold, bool) or not isinstance(threshold, Real):
        raise TypeError(f"threshold must be a number, not {threshold!r}.")
    if not 0 <= threshold < math.inf:
        raise ValueError(f"threshold must be finite and not negative, not {threshold}.")
    working, counted = untransformed(posterior), defaultdict(set)
    for component in range(len(posterior.function.ridges)):
        for features, draws in _active(working, component, order, threshold).items():
            counted[features].update(draws.tolist())
    shares = np.zeros((len(posterior.inputs.names),) * order)
    for features, index in counted.items():
        shares[features] = len(index) / posterior.total_draws
    return shares


def _active(posterior: Posterior, component: int, order: int, threshold: float) -> Sets:
    """Return the draws in which each set of features changes a component by over the threshold."""
    held = _in_one_term(posterior, component, order, threshold)
    if not threshold:
        return held
    function = posterior.function.component(component)
    smooth = function.kernels(0).variances.any()
    design, weights = _weighted_rows(posterior, MAX_BACKGROUND_ROWS if smooth else MAX_ROWS)
    least = threshold * function.resolution(0) ** 2
    for features, draws in held.items():
        change = _difference(function.take(draws).terms_with(features), features, design)
        change -= np.average(change, axis=1, weights=weights, keepdims=True)
        held[features] = draws[change**2 @ weights > least[draws]]
    return held


def _in_one_term(posterior: Posterior, component: int, order: int, threshold: float) -> Sets:
    """Return the draws in which each set of features is in one ridge, or in the GP."""
    draws_by_set, function = defaultdict(set), posterior.function
    uses = _uses(function.owners(function.ridges[component]), order)
    for draw, *features in uses.tolist():
        draws_by_set[tuple(features)].add(draw)
    if function.kernels(component).variances.any():
        count = len(posterior.inputs.names)
        included: Sets = {
            (f,): np.flatnonzero(function.gp_includes(component, [f])) for f in range(count)
        }
        if order > 1:
            # The background holds every pair, so only those of active inputs are measured.
            active = _active(posterior, component, 1, threshold)
            included = {f: np.intersect1d(included[f], draws) for f, draws in active.items()}
        for singles in itertools.combinations(sorted(included), order):
            draws_by_set[sum(singles, ())] |= set.intersection(
                *(set(included[f].tolist()) for f in singles)
            )
    return {features: np.array(sorted(draws)) for features, draws in draws_by_set.items() if draws}


def _uses(held: np.ndarray, order: int) -> np.ndarray:
    """Sorted rows (draw, *features): one for each set of features that a ridge holds."""
    held = np.sort(held, axis=-1)
    uses = [np.empty((0, order + 1), int)]
    for places in itertools.combinations(range(held.shape[-1]), order):
        features = held[..., list(places)]
        draw, slot = np.nonzero(np.all(np.diff(features, prepend=-1) > 0, axis=-1))
        uses.append(np.column_stack([draw, features[draw, slot]]))
    return np.unique(np.concatenate(uses), axis=0)


def _difference(
    function: FittedFunction, features: tuple[int, ...], design: np.ndarray
) -> np.ndarray:
    """(draws, rows): what f loses when a feature is dropped, or for two the second difference.

    Zero in the design holds a number at its mean, and a category at its first level.
    """
    owner = function.inputs.column_feature
    drops = [d for size in range(len(features) + 1) for d in itertools.combinations(features, size)]
    values = function.at(np.vstack([design * ~np.isin(owner, d) for d in drops]))
    signs = np.array([(-1) ** len(dropped) for dropped in drops])
    return signs @ values.reshape(len(values), len(drops), -1)


def _weighted_rows(posterior: Posterior, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the design's rows that has every rare level, and their weights."""
    inputs, codes = posterior.inputs, posterior.codes
    if len(codes) <= most:
        return inputs.design(codes), np.ones(len(codes))
    certain = np.zeros(len(codes), bool)
    for column, feature in zip(codes.T, inputs.features, strict=True):
        certain[np.flatnonzero(np.isnan(column))[:ROWS_PER_LEVEL]] = True
        for level in range(len(feature.levels)):
            certain[np.flatnonzero(column == level)[:ROWS_PER_LEVEL]] = True
    rest = np.random.default_rng(0).permutation(np.flatnonzero(~certain))
    sample = rest[: max(most - certain.sum(), most // 2)]
    weights = np.r_[np.ones(certain.sum()), np.full(len(sample), len(rest) / max(len(sample), 1))]
    return inputs.design(codes[np.r_[np.flatnonzero(certain), sample]]), weights
