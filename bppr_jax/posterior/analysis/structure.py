"""Which inputs a fit uses, alone and together, and whether that use changes f.

A *feature* is one input as the user gave it. It has one or more columns in the *design*, the matrix
of standardised inputs and dummies. A *term* of f is a ridge or a box. A *component* is one of the
responses that are fitted separately: y itself, or a principal component of several outputs.

A set of features is *active* in a draw if they share a term or the GP, and their joint effect on
the training rows has a sum of squares above `threshold` times σ². With a GP, the variance of a row
given the others takes the place of σ².
"""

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
MAX_ROWS, MAX_ROWS_WITH_GP = 1024, 256
# The sample has this many rows of every level, if there are that many.
ROWS_PER_LEVEL = 8

# For each set of inputs, as ascending positions, the indices of some draws.
DrawsBySet = dict[tuple[int, ...], np.ndarray]


def inclusion(posterior: Posterior, threshold: float) -> "xr.DataArray":
    """Return the posterior probability that each input is active."""
    import xarray as xr

    coords = {"feature": list(posterior.inputs.names)}
    return xr.DataArray(_probabilities(posterior, 1, threshold), coords, name="inclusion")


def interactions(posterior: Posterior, threshold: float) -> "xr.DataArray":
    """Return the posterior probability that each pair of inputs interacts, as a matrix."""
    import xarray as xr

    upper, names = _probabilities(posterior, 2, threshold), list(posterior.inputs.names)
    return xr.DataArray(upper + upper.T, {"feature": names, "other": names}, name="interactions")


def _probabilities(posterior: Posterior, order: int, threshold: float) -> np.ndarray:
    """Return the share of draws in which each ascending set of `order` inputs is active."""
    if isinstance(threshold, bool) or not isinstance(threshold, Real):
        raise TypeError(f"threshold must be a number, not {threshold!r}.")
    if not 0 <= threshold < math.inf:
        raise ValueError(f"threshold must be finite and not negative, not {threshold}.")
    working, active_draws = untransformed(posterior), defaultdict(set)
    for component in range(len(posterior.function.ridges)):
        for features, draws in _active_draws(working, component, order, threshold).items():
            active_draws[features].update(draws.tolist())
    shares = np.zeros((len(posterior.inputs.names),) * order)
    for features, index in active_draws.items():
        shares[features] = len(index) / posterior.total_draws
    return shares


def _active_draws(posterior: Posterior, component: int, order: int, threshold: float) -> DrawsBySet:
    """Return the draws in which each set of features changes a component by over the threshold."""
    draws_by_set = _draws_with_set(posterior, component, order, threshold)
    if not threshold:
        return draws_by_set
    function = posterior.function.component(component)
    has_gp = function.kernels(0).variances.any()
    design, weights = _weighted_rows(posterior, MAX_ROWS_WITH_GP if has_gp else MAX_ROWS)
    min_squares = threshold * function.resolution(0) ** 2
    for features, draws in draws_by_set.items():
        change = _difference(function.take(draws).terms_with(features), features, design)
        change -= np.average(change, axis=1, weights=weights, keepdims=True)
        draws_by_set[features] = draws[change**2 @ weights > min_squares[draws]]
    return draws_by_set


def _draws_with_set(
    posterior: Posterior, component: int, order: int, threshold: float
) -> DrawsBySet:
    """Return the draws in which each set of features is in one ridge, or in the GP."""
    draws_by_set, function = defaultdict(set), posterior.function
    uses = _sets_in_terms(function.owners(function.ridges[component]), order)
    for draw, *features in uses.tolist():
        draws_by_set[tuple(features)].add(draw)
    if function.kernels(component).variances.any():
        count = len(posterior.inputs.names)
        included: DrawsBySet = {
            (f,): np.flatnonzero(function.gp_includes(component, [f])) for f in range(count)
        }
        if order > 1:
            # The GP holds every pair, so only those of active inputs are measured.
            active = _active_draws(posterior, component, 1, threshold)
            included = {f: np.intersect1d(included[f], draws) for f, draws in active.items()}
        for singles in itertools.combinations(sorted(included), order):
            features = [feature for (feature,) in singles]
            draws_of_singles = [set(included[single].tolist()) for single in singles]
            draws_by_set[tuple(features)] |= set.intersection(*draws_of_singles)
    return {features: np.array(sorted(draws)) for features, draws in draws_by_set.items() if draws}


def _sets_in_terms(term_features: np.ndarray, order: int) -> np.ndarray:
    """Return a row (draw, *features) for each set of `order` features that share a term.

    `term_features` (draw, term, slot) has the feature in each of a term's slots, or -1 for none.
    """
    term_features = np.sort(term_features, axis=-1)
    uses = [np.empty((0, order + 1), int)]
    for slots in itertools.combinations(range(term_features.shape[-1]), order):
        features = term_features[..., list(slots)]
        # A strict rise from -1 rules out both padding and two dummies of one category.
        is_set = np.all(np.diff(features, prepend=-1) > 0, axis=-1)
        draw, term = np.nonzero(is_set)
        uses.append(np.column_stack([draw, features[draw, term]]))
    return np.unique(np.concatenate(uses), axis=0)


def _difference(
    function: FittedFunction, features: tuple[int, ...], design: np.ndarray
) -> np.ndarray:
    """Return (draws, rows): f's change on dropping one feature, or its second difference in two.

    A feature is dropped by setting its design columns to zero. That holds a number at its mean, and
    a category at its first level.
    """
    feature_of_column = function.inputs.column_feature
    subsets = [
        d for size in range(len(features) + 1) for d in itertools.combinations(features, size)
    ]
    values = function.at(np.vstack([design * ~np.isin(feature_of_column, d) for d in subsets]))
    signs = np.array([(-1) ** len(dropped) for dropped in subsets])
    return signs @ values.reshape(len(values), len(subsets), -1)


def _weighted_rows(posterior: Posterior, max_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the design's rows that has every rare level, and their weights."""
    inputs, codes = posterior.inputs, posterior.codes
    if len(codes) <= max_rows:
        return inputs.design(codes), np.ones(len(codes))
    is_certain = np.zeros(len(codes), bool)
    for column, feature in zip(codes.T, inputs.features, strict=True):
        is_certain[np.flatnonzero(np.isnan(column))[:ROWS_PER_LEVEL]] = True
        for level in range(len(feature.levels)):
            is_certain[np.flatnonzero(column == level)[:ROWS_PER_LEVEL]] = True
    rest = np.random.default_rng(0).permutation(np.flatnonzero(~is_certain))
    sample = rest[: max(max_rows - is_certain.sum(), max_rows // 2)]
    # A sampled row stands for the rows that were not drawn too.
    sample_weight = len(rest) / max(len(sample), 1)
    weights = np.r_[np.ones(is_certain.sum()), np.full(len(sample), sample_weight)]
    return inputs.design(codes[np.r_[np.flatnonzero(is_certain), sample]]), weights
