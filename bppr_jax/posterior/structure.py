"""Which inputs the ridges use, alone and together, and whether that use changes f."""

import itertools
import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.model.draw import Draw
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.evaluate import evaluate_in_blocks
from bppr_jax.posterior.subsets import owners

if TYPE_CHECKING:
    import xarray as xr

# Sums of squares over more rows than this are estimated from a sample.
MAX_ROWS = 1024
ROWS_PER_LEVEL = 8
# The parts of f that are evaluated at a time.
PART_BLOCK = 512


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
    found = []
    for draws in posterior.components:
        uses = _uses(owners(posterior.inputs, draws), order)
        parts, part_of = np.unique(uses[:, :-1], axis=0, return_inverse=True)
        if threshold > 0 and len(parts):
            squares = _sums_of_squares(posterior, draws, uses, part_of)
            parts = parts[squares > threshold * np.asarray(draws.sigma)[parts[:, 0]] ** 2]
        found.append(parts)
    counts = np.zeros((len(posterior.inputs.names),) * order)
    np.add.at(counts, tuple(np.unique(np.concatenate(found), axis=0)[:, 1:].T), 1)
    return counts / posterior.total_draws


def _uses(held: np.ndarray, order: int) -> np.ndarray:
    """Sorted rows (draw, *features, slot): one for each set of features that a ridge holds."""
    held = np.sort(held, axis=-1)
    uses = [np.empty((0, order + 2), int)]
    for places in itertools.combinations(range(held.shape[-1]), order):
        features = held[..., list(places)]
        draw, slot = np.nonzero(np.all(np.diff(features, prepend=-1) > 0, axis=-1))
        uses.append(np.column_stack([draw, features[draw, slot], slot]))
    return np.unique(np.concatenate(uses), axis=0)


def _sums_of_squares(
    posterior: Posterior, draws: Draw, uses: np.ndarray, part_of: np.ndarray
) -> np.ndarray:
    """For each part, a draw with a set of features, its centred sum of squares on the data."""
    design, weights = _weighted_rows(posterior)
    counts = np.bincount(part_of)
    starts = np.cumsum(counts) - counts
    squares = np.empty(len(counts))
    # Parts of equally many ridges are evaluated together, so that none is padded.
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for parts in np.array_split(alike, math.ceil(len(alike) / PART_BLOCK)):
            difference = _difference(posterior, draws, uses[starts[parts, None] + np.arange(count)])
            values = evaluate_in_blocks(difference, design)
            values -= np.average(values, axis=1, weights=weights, keepdims=True)
            squares[parts] = np.einsum("pm,pm,m->p", values, values, weights)
    return squares


def _difference(posterior: Posterior, draws: Draw, uses: np.ndarray) -> Draw:
    """What f loses when a feature is dropped, or for two the second difference, as sums of ridges.

    `uses` is (parts, ridges, order + 2). A weight of zero drops a feature from a ridge: it holds a
    number at its mean, and a category at its first level.
    """
    draw, features, slot = uses[..., 0], uses[..., 1:-1], uses[..., -1]
    ridges = Draw._make(
        array[draw, slot] if array.ndim > 1 else array[draw[:, 0]] for array in draws
    )
    is_feature = owners(posterior.inputs, ridges)[..., None] == features[:, :, None]
    terms = [
        ridges._replace(
            weights=ridges.weights * ~np.any(is_feature & np.array(dropped), axis=-1),
            coefficients=ridges.coefficients * (-1) ** sum(dropped),
        )
        for dropped in itertools.product((False, True), repeat=features.shape[-1])
    ]
    fields = zip(*terms, strict=True)
    return Draw._make(np.concatenate(a, axis=1) if a[0].ndim > 1 else a[0] for a in fields)


def _weighted_rows(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the design, with how many each stands for. Rare levels are sure to be among them."""
    inputs, codes = posterior.inputs, posterior.codes
    if len(codes) <= MAX_ROWS:
        return inputs.design(codes), np.ones(len(codes))
    certain = np.zeros(len(codes), bool)
    for column, feature in zip(codes.T, inputs.features, strict=True):
        certain[np.flatnonzero(np.isnan(column))[:ROWS_PER_LEVEL]] = True
        for level in range(len(feature.levels)):
            certain[np.flatnonzero(column == level)[:ROWS_PER_LEVEL]] = True
    rest = np.random.default_rng(0).permutation(np.flatnonzero(~certain))
    sample = rest[: max(MAX_ROWS - certain.sum(), MAX_ROWS // 2)]
    weights = np.r_[np.ones(certain.sum()), np.full(len(sample), len(rest) / max(len(sample), 1))]
    return inputs.design(codes[np.r_[np.flatnonzero(certain), sample]]), weights
