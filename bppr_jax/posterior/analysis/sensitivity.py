"""Sobol indices under each draw, by quasi-Monte Carlo."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing, warn
from bppr_jax.data.scaling import center_and_scale, varies_by_rounding
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import subsets, truncation
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE, FittedFunction

if TYPE_CHECKING:
    import xarray as xr

# The standardised scores have variance 1 on the data; below this, theirs is rounding error.
MIN_VARIANCE = 1e-24
# Draws are evaluated in multiples of this many.
DRAW_BLOCK = 20
# With a GP, only so many draws are evaluated at every point. The others take a quarter of the
# points, but no fewer than the second figure.
CONTROL_DRAWS, LEAST_POINTS = 4, 1024

Quantile = Callable[[np.ndarray], np.ndarray]
# The arguments of `covariances`.
Differences = tuple[np.ndarray, np.ndarray, Iterable[np.ndarray]]


def sobol(
    posterior: Posterior,
    bounds: Any,
    distributions: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    import xarray as xr

    response, domain = posterior.response, Domain.of(posterior.inputs, bounds, distributions)
    thinned, coords = subsets.thin(posterior, num_draws)
    quantiles = [dimension.codes for dimension in domain.dimensions]
    A, B = sample_pair(quantiles, whole_number("num_points", num_points, 2), rng)
    with np.errstate(over="ignore", invalid="ignore"):
        variance, *parts = _decompose(_without_rounding_error(thinned), A, B)
    if not all(np.isfinite(part).all() for part in (variance, *parts)):
        raise ValueError(
            "The bounds or distributions reach so far from the training data that the variance "
            "of f overflows. Check their values and units."
        )
    domain.check_reach(posterior)
    unknown_outputs = truncation.unknown_outputs(posterior)

    dims, whole = ("chain", "draw", "feature"), variance[:, None]
    coords["feature"] = list(posterior.inputs.names)
    data = xr.Dataset(coords=coords, attrs={"assumed": str(domain)})
    indices = {}
    for name, part in zip(("first_order", "total"), parts, strict=True):
        indices[name] = np.divide(part, whole, out=np.zeros_like(part), where=whole > MIN_VARIANCE)
        indices[name][:, domain.never_varied] = np.nan
        data[name] = dims, thinned.by_chain(indices[name][..., 0])
    if response.multivariate:
        data.coords["output"] = list(response.names)
        for name, values in indices.items():
            by_output = np.where(unknown_outputs, np.nan, values[..., 1:])
            data[f"{name}_by_output"] = (*dims, "output"), thinned.by_chain(by_output)
    return data


def _without_rounding_error(posterior: Posterior) -> Posterior:
    """Return a posterior in which an output that varies only by rounding is constant."""
    response, is_rounding = posterior.response, varies_by_rounding(posterior.Y)
    if not is_rounding.any():
        return posterior
    names = listing((response.names[output] for output in np.flatnonzero(is_rounding)), 5)
    warn(f"The Sobol indices of {names} are 0, since it is constant but for rounding error.")
    loadings = np.where(is_rounding, 0.0, response.loadings)
    return replace(posterior, response=replace(response, loadings=loadings))


def _decompose(posterior: Posterior, A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """Return each draw's variance, and its first-order and total parts.

    A GP's sample paths are costly, but all the draws have nearly the same quadrature error. So a
    few draws measure the error of the first quarter of the points, as a control variate, and the
    others use that quarter alone.
    """
    estimate = _through_link if posterior.response.link else _through_loadings
    count, total = max(len(A) // 4, LEAST_POINTS), posterior.total_draws
    if count >= len(A) or total <= 2 * CONTROL_DRAWS or not any(posterior.function.gps):
        return estimate(posterior, A, B)
    controls = np.linspace(0, total - 1, CONTROL_DRAWS).astype(int)
    rough, precise = (
        estimate(posterior, A[:count], B[:count]),
        estimate(posterior.take(controls), A, B),
    )
    variance, first_order, total_part = (
        of_all + np.median(of_controls - of_all[controls], axis=0)
        for of_all, of_controls in zip(rough, precise, strict=True)
    )
    # A draw that ignores an input keeps indices of zero.
    ignored = rough[2] == 0
    return [
        np.maximum(variance, 0),
        np.where(ignored, 0.0, first_order),
        np.where(ignored, 0.0, np.maximum(total_part, 0)),
    ]


def _through_loadings(posterior: Posterior, A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """The variance (draws, k), and its first-order and total parts (draws, feature, k).

    The last axis has the sum over the outputs and then each output, each in its own unit.
    """
    response, function = posterior.response, posterior.function
    has_gp = any(function.gps)
    values_a_draw = len(A) * len(response.loadings) * (A.shape[1] + 2 if has_gp else 1)
    step = max(BLOCK_SIZE // (values_a_draw * DRAW_BLOCK), 1) * DRAW_BLOCK
    groups = (function.take(slice(s, s + step)) for s in range(0, posterior.total_draws, step))
    differences = _differences_of_whole if has_gp else _differences_of_terms
    parts = [covariances(*differences(group, A, B)) for group in groups]
    scaled = _normalised(response.loadings / response.output_scale, axis=None)
    unit = _normalised(response.loadings, axis=0)
    forms = np.dstack([scaled @ scaled.T, unit[:, None] * unit])
    return [np.tensordot(np.concatenate(part), forms) for part in zip(*parts, strict=True)]


def _through_link(posterior: Posterior, A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """As `_through_loadings`, where f is not linear in the scores and each output is formed."""
    sd = center_and_scale(np.nan_to_num(posterior.Y))[1]
    weights, unit = _normalised(sd / posterior.output_scale, axis=None) ** 2, np.where(sd, sd, 1.0)
    size, present, parts = A.shape[1], ~posterior.response.absent, []
    rows = np.vstack([A, B, *_mixed_samples(A, B)])
    for start in range(0, posterior.total_draws, DRAW_BLOCK):
        some = posterior.take(slice(start, start + DRAW_BLOCK))
        for draw, scores in enumerate(some.function.draws(rows)):
            at_A, at_B = (
                predict.of_scores(some, block, slice(draw, draw + 1))[0] / unit
                for block in np.split(scores[None, : 2 * len(A)], 2, axis=1)
            )
            middle = (at_A + at_B).mean(axis=0) / 2
            moments = [np.mean((at_A - middle) ** 2 + (at_B - middle) ** 2, axis=0) / 2]
            for block in np.split(scores[None, 2 * len(A) :], size, axis=1):
                change = predict.of_scores(some, block, slice(draw, draw + 1))[0] / unit - at_A
                moments += [
                    np.mean((at_B - middle) * change, axis=0),
                    np.mean(change**2, axis=0) / 2,
                ]
            parts.append(np.where(present, moments, 0.0))
    stacked = np.dstack([np.array(parts) @ weights, parts])
    return [stacked[:, 0], stacked[:, 1::2], stacked[:, 2::2]]


def sample_pair(
    quantiles: Sequence[Quantile], num_points: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two independent samples of codes, from one scrambled Sobol sequence of 2ᵏ ≥ `num_points`."""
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


def _mixed_samples(A: np.ndarray, B: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each feature, A with that feature taken from B."""
    features = np.arange(A.shape[1])
    return (np.where(features == feature, B, A) for feature in features)


def _differences_of_whole(function: FittedFunction, A: np.ndarray, B: np.ndarray) -> Differences:
    """Evaluate f on every sample, since a GP depends on nearly all the features."""
    values = function.draws(np.vstack([A, B, *_mixed_samples(A, B)]))
    at_A, at_B, *at_mixed = np.split(values, A.shape[1] + 2, axis=1)
    return at_A, at_B, (values - at_A for values in at_mixed)


def _differences_of_terms(function: FittedFunction, A: np.ndarray, B: np.ndarray) -> Differences:
    """Evaluate, for each feature, only the terms that depend on it."""

    def change(feature: int, mixed: np.ndarray) -> np.ndarray:
        both = function.terms_with([feature]).draws(np.vstack([mixed, A]))
        return both[:, : len(A)] - both[:, len(A) :]

    at_A, at_B = np.split(function.draws(np.vstack([A, B])), 2, axis=1)
    return at_A, at_B, itertools.starmap(change, enumerate(_mixed_samples(A, B)))


def _normalised(loadings: np.ndarray, axis: int | None) -> np.ndarray:
    largest = np.abs(loadings).max(axis=axis)
    return loadings / np.where(largest > 0, largest, 1.0)
