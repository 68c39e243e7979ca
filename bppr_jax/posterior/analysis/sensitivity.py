"""Sobol indices under each draw, by quasi-Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.posterior.analysis import subsets
from bppr_jax.posterior.analysis.sampling import Quantile, quantile_functions
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE, FittedFunction
from bppr_jax.posterior.function.ridges import DRAW_BLOCK

if TYPE_CHECKING:
    import xarray as xr

# The standardised scores have variance 1 on the data; below this, theirs is rounding error.
MIN_VARIANCE = 1e-24

# From codes, and a feature or None, to values (draws, rows, component). Given a feature, it may
# leave out any terms that do not depend on it.
Predictor = Callable[[np.ndarray, int | None], np.ndarray]


def sobol(
    posterior: Posterior,
    bounds: Any,
    distributions: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    import xarray as xr

    response = posterior.response
    quantiles = quantile_functions(posterior.inputs, bounds, distributions)
    thinned, coords = subsets.thin(posterior, num_draws)
    A, B = sample_pair(quantiles, whole_number("num_points", num_points, 2), rng)

    step = max(BLOCK_SIZE // (len(A) * len(response.loadings) * DRAW_BLOCK), 1) * DRAW_BLOCK
    groups = (
        thinned.function.take(slice(s, s + step)) for s in range(0, thinned.total_draws, step)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [covariances(_predictor(group), A, B) for group in groups]
    variance, first_order, total = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not all(np.isfinite(part).all() for part in (variance, first_order, total)):
        raise ValueError(
            "The bounds or distributions reach so far from the training data that the variance "
            "of f overflows. Check their values and units."
        )

    scaled = _normalised(response.loadings / response.output_scale, axis=None)
    overall = (scaled @ scaled.T)[:, :, None]
    dims = ("chain", "draw", "feature")
    data = xr.Dataset(coords=coords | {"feature": list(posterior.inputs.names)})
    parts_by_name = {"first_order": first_order, "total": total}
    for name, part in parts_by_name.items():
        data[name] = dims, thinned.by_chain(_shares(part, variance, overall)[..., 0])
    if response.multivariate:
        unit = _normalised(response.loadings, axis=0)
        data.coords["output"] = list(response.names)
        for name, part in parts_by_name.items():
            shares = _shares(part, variance, unit[:, None] * unit)
            shares[..., response.absent] = np.nan
            data[f"{name}_by_output"] = (*dims, "output"), thinned.by_chain(shares)
    return data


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
    predictor: Predictor, A: np.ndarray, B: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariance of the components (draws, C, C), and its first-order and total parts
    (draws, feature, C, C), by the estimators of Saltelli et al. (2010) and of Jansen (1999)."""

    def moment(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("dmi,dmj->dij", left, right, optimize=left.shape[-1] > 1) / len(A)

    values = predictor(np.vstack([A, B]), None)
    values -= values.mean(axis=1, keepdims=True)
    at_A, at_B = np.split(values, 2, axis=1)
    first_order, total = [], []
    for feature in range(A.shape[1]):
        mixed = A.copy()
        mixed[:, feature] = B[:, feature]
        both = predictor(np.vstack([mixed, A]), feature)
        change = both[:, : len(A)] - both[:, len(A) :]
        first_order.append(moment(at_B, change))
        total.append(moment(change, change) / 2)
    variance = (moment(at_A, at_A) + moment(at_B, at_B)) / 2
    return variance, np.stack(first_order, axis=1), np.stack(total, axis=1)


def _predictor(function: FittedFunction) -> Predictor:
    def predict(codes: np.ndarray, feature: int | None) -> np.ndarray:
        return (function if feature is None else function.terms_with([feature])).draws(codes)

    return predict


def _shares(part: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(draws, feature, k): a part over the whole, under each of k quadratic forms (C, C, k)."""
    above, below = np.tensordot(part, weights), np.tensordot(variance, weights)[:, None]
    return np.divide(above, below, out=np.zeros_like(above), where=below > MIN_VARIANCE)


def _normalised(loadings: np.ndarray, axis: int | None) -> np.ndarray:
    largest = np.abs(loadings).max(axis=axis)
    return loadings / np.where(largest > 0, largest, 1.0)
