"""Sobol indices under each draw, by quasi-Monte Carlo.

A and B are two independent samples of the inputs. The *mixed sample* of an input, or of a group of
them, is A with those columns taken from B.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *feature* is
one input as the user gave it. y is fitted as *components* (y itself, or the principal components of
several outputs), whose standardised values are *scores*. *Loadings* take scores to outputs. The
outputs are linear in the scores unless there is a *link*, a power or log that was applied to them
first. A *term* of f is a ridge or a box.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import InputEncoding
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing, warn
from bppr_jax.data.scaling import center_and_scale, varies_by_rounding
from bppr_jax.posterior.analysis import control_draws, subsets, truncation
from bppr_jax.posterior.analysis.control_draws import DRAW_BLOCK
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE, FittedFunction

if TYPE_CHECKING:
    import xarray as xr

# The standardised scores have variance 1 on the data; below this, theirs is rounding error.
MIN_VARIANCE = 1e-24
# With a GP, the draws other than the control draws take one point in this many.
SAVING = 4

IGNORES_CORRELATIONS = (
    "Sobol indices need independent inputs, so these ignore the correlations in the space. For "
    "shares of the variance that allow for them, use fit.shapley()."
)

Quantile = Callable[[np.ndarray], np.ndarray]
# The positions of the inputs in each group. An input that is in no group forms one of its own.
Groups = list[list[int]]
# The arguments of `covariances`.
Differences = tuple[np.ndarray, np.ndarray, Iterable[np.ndarray]]


def sobol(
    posterior: Posterior,
    domain: Domain,
    groups: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Return the first-order and total indices of every input, as `Fit.sobol` describes them."""
    named_groups = _read_groups(posterior.inputs, groups)
    thinned, coords = subsets.thin(posterior, num_draws)
    quantiles = [dimension.codes for dimension in domain.dimensions]
    A, B = sample_pair(quantiles, whole_number("num_points", num_points, 2), rng)
    varying = without_rounding_error(thinned, "Sobol indices")
    with np.errstate(over="ignore", invalid="ignore"):
        variance, first_order, total = _decompose(varying, A, B, list(named_groups.values()))
    control_draws.require_no_overflow([variance, first_order, total])

    indices = {"first_order": as_shares(first_order, variance), "total": as_shares(total, variance)}
    is_unknown = [domain.never_varied[group].any() for group in named_groups.values()]
    for shares in indices.values():
        shares[:, is_unknown] = np.nan
    coords["feature"] = list(named_groups)
    data = as_dataset(posterior, Domain(domain.dimensions), indices, coords)
    if len(domain.copula.correlated):
        warn(IGNORES_CORRELATIONS)
        data.attrs["assumed"] = f"The space's correlations are ignored. {data.attrs['assumed']}"
    return data


def _read_groups(inputs: InputEncoding, groups: Any) -> dict[str, list[int]]:
    """Return the positions of the inputs in each of the caller's groups, and then of the others."""
    if groups is not None and not hasattr(groups, "items"):
        raise TypeError(
            "groups must map names to lists of inputs, such as "
            f"{{'first': {list(inputs.names[:2])}}}, not {type(groups).__name__}."
        )
    named = {}
    for name, members in () if groups is None else groups.items():
        if isinstance(members, str) or not isinstance(members, Iterable):
            members = [members]
        named[str(name)] = sorted(set(map(inputs.index, members)))
        if not named[str(name)]:
            raise ValueError(f"The group {name!r} has no inputs.")
    grouped = {position for members in named.values() for position in members}
    alone = {name: [place] for place, name in enumerate(inputs.names) if place not in grouped}
    if clashes := [name for name in named if name in alone]:
        raise ValueError(f"The group {clashes[0]!r} has the name of an input that is in no group.")
    return named | alone


def as_shares(parts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Divide parts (draws, feature, k) by the variance (draws, k), or give 0 if there is none."""
    variance = variance[:, None]
    return np.divide(parts, variance, out=np.zeros_like(parts), where=variance > MIN_VARIANCE)


def as_dataset(
    posterior: Posterior, domain: Domain, indices: dict[str, np.ndarray], coords: dict[str, Any]
) -> "xr.Dataset":
    """Label sensitivity indices, and warn of any reason to doubt them.

    Each is (draws, feature, k), where the last axis has the sum over the outputs and then each one.
    """
    import xarray as xr

    domain.check_reach(posterior)
    unknown_outputs = truncation.unknown_outputs(posterior)
    dims = ("chain", "draw", "feature")
    data = xr.Dataset(coords=coords, attrs={"assumed": str(domain)})
    for name, shares in indices.items():
        data[name] = dims, posterior.by_chain(shares[..., 0])
    if posterior.response.multivariate:
        data.coords["output"] = list(posterior.response.names)
        for name, shares in indices.items():
            by_output = np.where(unknown_outputs, np.nan, shares[..., 1:])
            data[f"{name}_by_output"] = (*dims, "output"), posterior.by_chain(by_output)
    return data


def without_rounding_error(posterior: Posterior, measure: str) -> Posterior:
    """Return a posterior in which an output that varies only by rounding is constant."""
    response, is_rounding = posterior.response, varies_by_rounding(posterior.Y)
    if not is_rounding.any():
        return posterior
    names = listing((response.names[output] for output in np.flatnonzero(is_rounding)), 5)
    warn(f"The {measure} of {names} are 0, since it is constant but for rounding error.")
    loadings = np.where(is_rounding, 0.0, response.loadings)
    return replace(posterior, response=replace(response, loadings=loadings))


def output_units(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Return a unit for each output, and the weights that sum variances in those units."""
    _, sd = center_and_scale(np.nan_to_num(posterior.Y))
    return np.where(sd, sd, 1.0), _normalised(sd / posterior.output_scale, axis=None) ** 2


def _decompose(
    posterior: Posterior, A: np.ndarray, B: np.ndarray, groups: Groups
) -> list[np.ndarray]:
    """Return each draw's variance, and its first-order and total parts."""
    estimate = _decompose_linked if posterior.response.link else _decompose_linear
    (variance, first_order, total), (_, _, rough_total) = control_draws.corrected_estimates(
        lambda draws, count: estimate(draws, A[:count], B[:count], groups),
        posterior,
        len(A),
        SAVING,
    )
    # A draw that ignores an input keeps indices of zero.
    is_ignored = rough_total == 0
    return [
        np.maximum(variance, 0),
        np.where(is_ignored, 0.0, first_order),
        np.where(is_ignored, 0.0, np.maximum(total, 0)),
    ]


def _decompose_linear(
    posterior: Posterior, A: np.ndarray, B: np.ndarray, groups: Groups
) -> list[np.ndarray]:
    """Return the variance (draws, k), and its first-order and total parts (draws, feature, k).

    The last axis has the sum over the outputs and then each output, in units that cancel in an
    index. The sum is in y's units, or in each output's sd if the fit standardised the outputs. The
    outputs are linear in the scores, so all of these follow from the scores' covariances.
    """
    response, function = posterior.response, posterior.function
    has_gp = any(function.gps)
    samples_at_once = len(groups) + 2 if has_gp else 1
    values_per_draw = len(A) * len(response.loadings) * samples_at_once
    batch_size = max(BLOCK_SIZE // (values_per_draw * DRAW_BLOCK), 1) * DRAW_BLOCK
    differences = _differences_of_function if has_gp else _differences_of_terms
    batches = []
    for start in range(0, posterior.total_draws, batch_size):
        draws = function.take(slice(start, start + batch_size))
        batches.append(covariances(*differences(draws, A, B, groups)))

    # An output with loadings w has the variance w'Σw, which is the inner product of Σ and ww'.
    pooled = _normalised(response.loadings / response.output_scale, axis=None)
    by_output = _normalised(response.loadings, axis=0)
    outer_products = np.dstack([pooled @ pooled.T, by_output[:, None] * by_output])
    parts = map(np.concatenate, zip(*batches, strict=True))
    return [np.tensordot(part, outer_products) for part in parts]


def _decompose_linked(
    posterior: Posterior, A: np.ndarray, B: np.ndarray, groups: Groups
) -> list[np.ndarray]:
    """Return what `_decompose_linear` does, for outputs that are not linear in the scores.

    Every output has to be computed at every point, so this takes one draw at a time.
    """
    (unit, output_weights), by_output = output_units(posterior), []
    samples = [A, B, *_mixed_samples(A, B, groups)]
    for outputs in control_draws.outputs_by_draw(posterior, samples):
        at_A, at_B = next(outputs) / unit, next(outputs) / unit
        mean = (at_A + at_B).mean(axis=0) / 2
        # The variance comes first, and then each group's first-order and total parts.
        moments = [np.mean((at_A - mean) ** 2 + (at_B - mean) ** 2, axis=0) / 2]
        for at_mixed in outputs:
            change = at_mixed / unit - at_A
            moments.append(np.mean((at_B - mean) * change, axis=0))
            moments.append(np.mean(change**2, axis=0) / 2)
        by_output.append(np.where(posterior.response.absent, 0.0, moments))
    stacked = np.dstack([np.array(by_output) @ output_weights, by_output])
    variance, first_order, total = stacked[:, 0], stacked[:, 1::2], stacked[:, 2::2]
    return [variance, first_order, total]


def sample_pair(
    quantiles: Sequence[Quantile], num_points: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes A and B, from one scrambled Sobol sequence of 2ᵏ ≥ `num_points` points."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(2 * len(quantiles), bits=30, rng=rng)
    # Half a step off the lattice, so that no point is 0, whose quantile may be infinite.
    u = sequence.random_base2((num_points - 1).bit_length()) + 2.0**-31
    A, B = (
        np.column_stack([quantile(v) for quantile, v in zip(quantiles, half, strict=True)])
        for half in np.split(u.T, 2)
    )
    return A, B


def covariances(
    at_A: np.ndarray, at_B: np.ndarray, changes: Iterable[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the components' covariance (draws, C, C), and its first-order and total parts.

    The arguments are values (draws, rows, C), and for each feature their change from A to its
    mixed sample. The parts are (draws, feature, C, C), by the estimators of Saltelli and others
    (2010) and of Jansen (1999).
    """

    def moment(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the mean over the rows of the outer products: (draws, C, C)."""
        sums = np.einsum("dmi,dmj->dij", left, right, optimize=left.shape[-1] > 1)
        return sums / left.shape[1]

    mean = (at_A.mean(axis=1, keepdims=True) + at_B.mean(axis=1, keepdims=True)) / 2
    at_A, at_B = at_A - mean, at_B - mean
    first_order, total = [], []
    for change in changes:
        first_order.append(moment(at_B, change))
        total.append(moment(change, change) / 2)
    variance = (moment(at_A, at_A) + moment(at_B, at_B)) / 2
    return variance, np.stack(first_order, axis=1), np.stack(total, axis=1)


def _mixed_samples(A: np.ndarray, B: np.ndarray, groups: Groups) -> Iterator[np.ndarray]:
    """Yield, for each group, A with that group's features taken from B."""
    features = np.arange(A.shape[1])
    return (np.where(np.isin(features, group), B, A) for group in groups)


def _differences_of_function(
    function: FittedFunction, A: np.ndarray, B: np.ndarray, groups: Groups
) -> Differences:
    """Return the arguments of `covariances` by evaluating the whole of f on every sample.

    A GP depends on nearly all the inputs, so nothing could be saved by leaving terms out.
    """
    values = function.draws(np.vstack([A, B, *_mixed_samples(A, B, groups)]))
    at_A, at_B, *at_mixed = np.split(values, len(groups) + 2, axis=1)
    return at_A, at_B, (values - at_A for values in at_mixed)


def _differences_of_terms(
    function: FittedFunction, A: np.ndarray, B: np.ndarray, groups: Groups
) -> Differences:
    """Return the arguments of `covariances`, evaluating only the terms that a lone input is in."""

    def change(group: list[int], mixed: np.ndarray) -> np.ndarray:
        affected = function.terms_with(group) if len(group) == 1 else function
        both = affected.draws(np.vstack([mixed, A]))
        return both[:, : len(A)] - both[:, len(A) :]

    at_A, at_B = np.split(function.draws(np.vstack([A, B])), 2, axis=1)
    return at_A, at_B, map(change, groups, _mixed_samples(A, B, groups))


def _normalised(loadings: np.ndarray, axis: int | None) -> np.ndarray:
    """Divide by the largest magnitude along an axis, so that squares cannot overflow."""
    largest = np.abs(loadings).max(axis=axis)
    return loadings / np.where(largest > 0, largest, 1.0)
