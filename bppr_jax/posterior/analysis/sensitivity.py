"""Sobol indices under each draw, by quasi-Monte Carlo.

A and B are two independent samples of the inputs. An input's *mixed sample* is A with that input's
column taken from B.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *feature* is
one input as the user gave it. y is fitted as *components* (y itself, or the principal components of
several outputs), whose standardised values are *scores*. *Loadings* take scores to outputs. The
outputs are linear in the scores unless there is a *link*, a power or log that was applied to them
first. A *term* of f is a ridge or a box.
"""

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
# With a GP, only CONTROL_DRAWS draws are evaluated at every point. The others take a quarter of the
# points, but at least MIN_POINTS.
CONTROL_DRAWS, MIN_POINTS = 4, 1024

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
    """Return the first-order and total indices of every input, as `Fit.sobol` describes them."""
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

    dims, total_variance = ("chain", "draw", "feature"), variance[:, None]
    coords["feature"] = list(posterior.inputs.names)
    data = xr.Dataset(coords=coords, attrs={"assumed": str(domain)})
    indices = {}
    for name, part in zip(("first_order", "total"), parts, strict=True):
        indices[name] = np.divide(
            part, total_variance, out=np.zeros_like(part), where=total_variance > MIN_VARIANCE
        )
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
    estimate = _decompose_linked if posterior.response.link else _decompose_linear
    num_rough, num_draws = max(len(A) // 4, MIN_POINTS), posterior.total_draws
    if num_rough >= len(A) or num_draws <= 2 * CONTROL_DRAWS or not any(posterior.function.gps):
        return estimate(posterior, A, B)
    controls = np.linspace(0, num_draws - 1, CONTROL_DRAWS).astype(int)
    rough = estimate(posterior, A[:num_rough], B[:num_rough])
    precise = estimate(posterior.take(controls), A, B)
    variance, first_order, total = (
        of_all + np.median(of_controls - of_all[controls], axis=0)
        for of_all, of_controls in zip(rough, precise, strict=True)
    )
    # A draw that ignores an input keeps indices of zero.
    _, _, rough_total = rough
    is_ignored = rough_total == 0
    return [
        np.maximum(variance, 0),
        np.where(is_ignored, 0.0, first_order),
        np.where(is_ignored, 0.0, np.maximum(total, 0)),
    ]


def _decompose_linear(posterior: Posterior, A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """Return the variance (draws, k), and its first-order and total parts (draws, feature, k).

    The last axis has the sum over the outputs and then each output, in units that cancel in an
    index. The sum is in y's units, or in each output's sd if the fit standardised the outputs. The
    outputs are linear in the scores, so all of these follow from the scores' covariances.
    """
    response, function = posterior.response, posterior.function
    has_gp = any(function.gps)
    samples_at_once = A.shape[1] + 2 if has_gp else 1
    values_per_draw = len(A) * len(response.loadings) * samples_at_once
    batch_size = max(BLOCK_SIZE // (values_per_draw * DRAW_BLOCK), 1) * DRAW_BLOCK
    differences = _differences_of_function if has_gp else _differences_of_terms
    batches = []
    for start in range(0, posterior.total_draws, batch_size):
        draws = function.take(slice(start, start + batch_size))
        batches.append(covariances(*differences(draws, A, B)))

    # An output with loadings w has the variance w'Σw, which is the inner product of Σ and ww'.
    pooled = _normalised(response.loadings / response.output_scale, axis=None)
    by_output = _normalised(response.loadings, axis=0)
    outer_products = np.dstack([pooled @ pooled.T, by_output[:, None] * by_output])
    parts = map(np.concatenate, zip(*batches, strict=True))
    return [np.tensordot(part, outer_products) for part in parts]


def _decompose_linked(posterior: Posterior, A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """Return what `_decompose_linear` does, for outputs that are not linear in the scores.

    Every output has to be computed at every point, so this takes one draw at a time.
    """
    _, sd = center_and_scale(np.nan_to_num(posterior.Y))
    output_weights = _normalised(sd / posterior.output_scale, axis=None) ** 2
    unit, is_present = np.where(sd, sd, 1.0), ~posterior.response.absent
    samples = [A, B, *_mixed_samples(A, B)]
    rows, by_output = np.vstack(samples), []
    for start in range(0, posterior.total_draws, DRAW_BLOCK):
        batch = posterior.take(slice(start, start + DRAW_BLOCK))
        for draw, scores in enumerate(batch.function.draws(rows)):
            outputs = (
                predict.of_scores(batch, sample, slice(draw, draw + 1))[0] / unit
                for sample in np.split(scores[None], len(samples), axis=1)
            )
            at_A, at_B = next(outputs), next(outputs)
            mean = (at_A + at_B).mean(axis=0) / 2
            # The variance comes first, and then each input's first-order and total parts.
            moments = [np.mean((at_A - mean) ** 2 + (at_B - mean) ** 2, axis=0) / 2]
            for at_mixed in outputs:
                change = at_mixed - at_A
                moments.append(np.mean((at_B - mean) * change, axis=0))
                moments.append(np.mean(change**2, axis=0) / 2)
            by_output.append(np.where(is_present, moments, 0.0))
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


def _mixed_samples(A: np.ndarray, B: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each feature, A with that feature taken from B."""
    features = np.arange(A.shape[1])
    return (np.where(features == feature, B, A) for feature in features)


def _differences_of_function(function: FittedFunction, A: np.ndarray, B: np.ndarray) -> Differences:
    """Return the arguments of `covariances` by evaluating the whole of f on every sample.

    A GP depends on nearly all the inputs, so nothing could be saved by leaving terms out.
    """
    values = function.draws(np.vstack([A, B, *_mixed_samples(A, B)]))
    at_A, at_B, *at_mixed = np.split(values, A.shape[1] + 2, axis=1)
    return at_A, at_B, (values - at_A for values in at_mixed)


def _differences_of_terms(function: FittedFunction, A: np.ndarray, B: np.ndarray) -> Differences:
    """Return the arguments of `covariances`, evaluating only the terms that each input is in."""

    def change(feature: int, mixed: np.ndarray) -> np.ndarray:
        both = function.terms_with([feature]).draws(np.vstack([mixed, A]))
        return both[:, : len(A)] - both[:, len(A) :]

    at_A, at_B = np.split(function.draws(np.vstack([A, B])), 2, axis=1)
    return at_A, at_B, itertools.starmap(change, enumerate(_mixed_samples(A, B)))


def _normalised(loadings: np.ndarray, axis: int | None) -> np.ndarray:
    """Divide by the largest magnitude along an axis, so that squares cannot overflow."""
    largest = np.abs(loadings).max(axis=axis)
    return loadings / np.where(largest > 0, largest, 1.0)
