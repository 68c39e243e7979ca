"""Accumulated local effects of one or two inputs (Apley and Zhu, 2020), under each draw.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. y is fitted as
*components* (y itself, or the principal components of several outputs), whose standardised values
are *scores*. *Loadings* take scores to outputs. A *link* is a power or log that is applied to
several outputs before their components are found. A *cell* is a bin of one input, or a pair of bins
of two.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.data.arguments import whole_number
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import subsets, truncation
from bppr_jax.posterior.draws import Posterior

if TYPE_CHECKING:
    import xarray as xr

NUM_BINS = {1: 40, 2: 20}
# Beyond this many rows, each cell's local effect is averaged over a sample of its rows.
MAX_ROWS = 4096

# From codes to blocks of rows, each with its values (draws, rows, component).
Predictor = Callable[[np.ndarray], Iterable[tuple[slice, np.ndarray]]]


class Axis(NamedTuple):
    """One input's grid. A bin lies between two neighbouring nodes."""

    column: int
    nodes: np.ndarray  # codes, in the order of accumulation
    positions: np.ndarray  # of the nodes, from 0 to 1
    # (2, n): the two bins that hold each row. A level of a category is a node, so its rows are in
    # the bins on both sides of it. For a numeric input the two are the same.
    bins: np.ndarray
    fraction: np.ndarray  # (n,): how far each row is through the first of its bins


def ale(
    posterior: Posterior,
    keys: Sequence[str | int],
    num_bins: int | None,
    num_draws: int | None,
    output: str | int | None,
) -> "xr.DataArray":
    """Return the effect of the one or two inputs in `keys`, as `Fit.ale` describes it."""
    import xarray as xr

    inputs, response = posterior.inputs, posterior.response
    columns = [inputs.index(key) for key in keys]
    if len(set(columns)) < len(columns):
        raise ValueError(
            f"A two-way effect needs two inputs, but both are {inputs.names[columns[0]]!r}."
        )
    num_bins = whole_number("num_bins", num_bins, 1, NUM_BINS[len(columns)])
    chosen = None if output is None else subsets.output_index(posterior, output)
    thinned, coords = subsets.thin(posterior, num_draws)
    predictor: Predictor = thinned.function.terms_with(columns).blocks
    loadings = np.where(response.absent, np.nan, response.loadings)
    if chosen is not None:
        truncation.check_output(posterior, chosen, "its effects are unreliable")
        loadings = loadings[:, [chosen]]
    # Under a link, f is not a sum of its ridges and boxes. So all of them are evaluated, and the
    # effect is that on the outputs themselves.
    if response.link:
        predictor = partial(predict.output_blocks, thinned.only_output(chosen))

    is_category = np.array([feature.kind == "categorical" for feature in inputs.features])
    # A row has no place on the axis of an input that it lacks.
    codes = posterior.codes[~np.isnan(posterior.codes[:, columns]).any(axis=1)]
    if not len(codes):
        raise ValueError("A two-way effect needs training rows in which neither input is missing.")
    axes = [build_axis(codes, is_category, c, num_bins, inputs.features[c].order) for c in columns]
    if all(len(axis.nodes) > 1 for axis in axes):
        scores = accumulate(predictor, codes, axes)
        values = scores if response.link else scores @ loadings
    else:  # An input that has one value has no effect.
        grid = (len(axis.nodes) for axis in axes)
        values = np.zeros((thinned.total_draws, *grid, len(loadings))) @ loadings

    for dim, axis in enumerate(axes, 1):
        feature = inputs.features[axis.column]
        name = feature.name
        # The name must not clash with that of another dimension.
        while name in coords or (name == "output" and response.multivariate):
            name += "_"
        display_order = np.arange(len(axis.nodes)) if feature.order else np.argsort(axis.nodes)
        values = values.take(display_order, axis=dim)
        coords[name] = _labels(feature, axis.nodes[display_order])
    if response.multivariate and chosen is None:
        coords["output"] = list(response.names)
    else:
        values = values[..., 0]
    return xr.DataArray(thinned.by_chain(values), coords, list(coords), name="ale")


def build_axis(
    codes: np.ndarray,
    is_category: np.ndarray,
    column: int,
    num_bins: int,
    ordered: Sequence[int] = (),
) -> Axis:
    """Return the grid of one input.

    A numeric input's nodes are quantiles that occur in the data, so ties leave no bin empty. A
    category's nodes are its levels, in the order of `ordered` if it has one.
    """
    values = codes[:, column]
    nodes = np.unique(values)
    if len(nodes) == 1:
        return Axis(column, nodes, np.zeros(1), np.zeros((2, len(values)), int), 0 * values)
    if is_category[column]:
        if ordered:
            order = np.argsort(np.argsort(ordered)[nodes.astype(int)])
        else:
            order = _similarity_order(codes, is_category, column)
        rank = np.argsort(order)[np.searchsorted(nodes, values)]
        bins = np.clip([rank - 1, rank], 0, len(nodes) - 2)
        return Axis(column, nodes[order], np.linspace(0, 1, len(nodes)), bins, 1.0 * rank - bins[0])
    if len(nodes) > num_bins + 1:
        # The ranks are computed in integers, since a rounded quantile could pick the next row.
        ranks = np.maximum(np.arange(num_bins + 1) * len(values) - 1, 0) // num_bins
        nodes = np.unique(np.sort(values)[ranks])
    below = np.maximum(np.searchsorted(nodes, values) - 1, 0)
    fraction = (values - nodes[below]) / np.diff(nodes)[below]
    positions = (nodes - nodes[0]) / np.ptp(nodes)
    return Axis(column, nodes, positions, np.stack([below, below]), fraction)


def accumulate(predictor: Predictor, codes: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Return a predictor's effect (draws, *nodes, component), with mean zero over the rows.

    Between nodes the effect is linear. A two-way effect has no one-way effects left in it.
    """
    rows, bins = _cells_of_rows(axes)
    effect = _local_effects(predictor, codes, axes, rows, bins)
    for dim in range(len(axes)):
        effect = _running_sum(effect, dim)
    if len(axes) == 2:
        first = _main_effect(effect, axes[1], rows, bins[0])
        second = _main_effect(effect.swapaxes(0, 1), axes[0], rows, bins[1])
        effect = effect - first[:, None] - second[None]
    # Centre the effect, by the total weight that interpolating the rows gives each node.
    weights = np.zeros(effect.shape[: len(axes)])
    for corner in itertools.product(*map(_interpolation_weights, axes)):
        nodes, shares = zip(*corner, strict=True)
        np.add.at(weights, nodes, np.prod(shares, axis=0) / len(codes))
    mean = np.tensordot(weights, effect, len(axes))
    return np.moveaxis(effect - mean, -2, 0)


def _cells_of_rows(axes: Sequence[Axis]) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair of a row and a cell that holds it, as rows and bins (axis, pair)."""
    rows = np.arange(len(axes[0].fraction))
    pairs = [np.stack([rows, *bins]) for bins in itertools.product(*(axis.bins for axis in axes))]
    unique = np.unique(np.concatenate(pairs, axis=1), axis=1)
    return unique[0], unique[1:]


def _local_effects(
    predictor: Predictor,
    codes: np.ndarray,
    axes: Sequence[Axis],
    rows: np.ndarray,
    bins: np.ndarray,
) -> np.ndarray:
    """Return f's mean difference, or second difference, by cell: (*bins, draws, component)."""
    shape = tuple(len(axis.nodes) - 1 for axis in axes)
    cells = np.ravel_multi_index(tuple(bins), shape)
    kept = _sample_by_cell(cells)
    rows, bins, cells = rows[kept], bins[:, kept], cells[kept]
    counts = np.bincount(cells, minlength=np.prod(shape))

    # Every row is moved to each corner of its cell. The signed sum of f there is the difference.
    sums = np.empty(0)
    for corner in itertools.product((0, 1), repeat=len(axes)):
        moved = codes[rows]
        for axis, lower, step in zip(axes, bins, corner, strict=True):
            moved[:, axis.column] = axis.nodes[lower + step]
        for block, values in predictor(moved):
            if not sums.size:
                sums = np.zeros((len(counts), len(values), values.shape[-1]))
            present, starts = np.unique(cells[block], return_index=True)
            part = np.add.reduceat(values, starts, axis=1).swapaxes(0, 1)
            sums[present] += (-1) ** corner.count(0) * part
    means = _fill_empty(sums / np.maximum(counts, 1)[:, None, None], counts > 0, axes)
    return means.reshape(*shape, *means.shape[1:])


def _sample_by_cell(cells: np.ndarray) -> np.ndarray:
    """Return positions sorted by cell: all of them, or about MAX_ROWS that cover every cell."""
    shuffled = np.random.default_rng(0).permutation(len(cells))
    order = shuffled[np.argsort(cells[shuffled], kind="stable")]
    # A row's rank is its position within its cell. Every cell keeps the same ranks.
    rank = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    max_rank = np.sort(rank)[:MAX_ROWS][-1]
    return order[rank <= max_rank]


def _fill_empty(means: np.ndarray, filled: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Give each empty cell the local effect, per unit of area, of the nearest cell with data."""
    if filled.all():
        return means
    from scipy.spatial import KDTree

    middles = np.meshgrid(*((a.positions[1:] + a.positions[:-1]) / 2 for a in axes), indexing="ij")
    centres = np.stack(middles, axis=-1).reshape(len(filled), -1)
    areas = np.outer(*(np.diff(axis.positions) for axis in axes)).ravel()
    _, nearest_filled = KDTree(centres[filled]).query(centres[~filled])
    nearest = np.flatnonzero(filled)[nearest_filled]
    means[~filled] = means[nearest] * (areas[~filled] / areas[nearest])[:, None, None]
    return means


def _main_effect(effect: np.ndarray, other: Axis, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the one-way effect along the first axis of a surface on the grid."""
    bins, rows = np.unique(np.stack([bins, rows]), axis=1)
    weights = np.zeros((len(effect) - 1, len(other.nodes)))
    for nodes, shares in _interpolation_weights(other):
        np.add.at(weights, (bins, nodes[rows]), shares[rows])
    weights /= weights.sum(axis=1, keepdims=True)
    return _running_sum(np.einsum("ij,ij...->i...", weights, np.diff(effect, axis=0)), 0)


def _interpolation_weights(axis: Axis) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the nodes below and above every row, with their weights in linear interpolation."""
    return [(axis.bins[0], 1 - axis.fraction), (axis.bins[0] + 1, axis.fraction)]


def _running_sum(steps: np.ndarray, dim: int) -> np.ndarray:
    """Sum the steps across the bins into values at the nodes, starting from zero."""
    return np.cumulative_sum(steps, axis=dim, include_initial=True)


def _similarity_order(codes: np.ndarray, is_category: np.ndarray, column: int) -> np.ndarray:
    """Order a category's levels so that neighbours have similar values of the other inputs.

    A step between such levels stays near the data. The distance between two levels is summed over
    the other inputs: Kolmogorov–Smirnov for a number, and total variation for a category.
    """
    level = np.unique(codes[:, column], return_inverse=True)[1]
    counts = np.bincount(level)
    distance = np.zeros((len(counts), len(counts)))
    for other in np.delete(np.arange(codes.shape[1]), column):
        # A missing value counts as one below all the others.
        values = np.nan_to_num(codes[:, other], nan=np.fmin.reduce(codes[:, other], initial=0) - 1)
        edges = np.unique(
            values if is_category[other] else np.quantile(values, np.linspace(0, 1, 101))
        )
        shares = np.zeros((len(counts), len(edges)))
        np.add.at(shares, (level, np.searchsorted(edges, values)), 1 / counts[level])
        if is_category[other]:
            distance += [np.abs(shares - row).sum(axis=1) / 2 for row in shares]
        else:
            below = shares.cumsum(axis=1)
            distance += [np.abs(below - row).max(axis=1) for row in below]
    # Classical multidimensional scaling puts the levels on a line.
    centring = np.eye(len(counts)) - 1 / len(counts)
    coordinate = np.linalg.eigh(-centring @ distance**2 @ centring).eigenvectors[:, -1]
    return np.argsort(coordinate, kind="stable")


def _labels(feature: Feature, nodes: np.ndarray) -> np.ndarray:
    """Return the nodes as the user knows them: as levels, or as numbers."""
    return np.array(feature.levels)[nodes.astype(int)] if feature.levels else nodes
