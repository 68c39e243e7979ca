"""Predictions of held-out rows, and their scores.

Here *scores* are measures of accuracy, such as the RMSE and the continuous ranked probability score
(CRPS). *Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import ResponseEncoding
from bppr_jax.data.repeats import input_groups
from bppr_jax.data.scaling import center_and_scale, root_mean_square
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE
from bppr_jax.posterior.noise import RowNoise

if TYPE_CHECKING:
    import xarray as xr

# If a smaller share of the training rows is distinct, in X and y together, test rows will repeat
# them by chance, and are not counted as training rows.
MIN_DISTINCT_SHARE = 0.9


def predictions(
    posterior: Posterior,
    codes: np.ndarray,
    Y: np.ndarray,
    noise: RowNoise,
    prob: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (5, m, output): a new observation's mean, sd, lower and upper end, and CRPS."""
    mean, sd = predict.moments(posterior, codes, noise=noise)
    lower, upper = intervals.interval(posterior, codes, prob, noise)
    if posterior.response.classes:
        # For two classes, the CRPS is the Brier score.
        return np.stack([mean, sd, lower, upper, (mean - Y) ** 2])
    crps, count = np.empty_like(Y), posterior.total_draws
    # The CRPS is E|Y - y| - E|Y - Y'| / 2. These weights on the sorted draws estimate the second
    # term without bias, however few the draws are.
    weights = (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    block_size = max(BLOCK_SIZE // (count * Y.shape[1]), 1)
    for start in range(0, len(Y), block_size):
        rows = slice(start, start + block_size)
        block_noise = noise._replace(by_row=noise.by_row[rows])
        draws = np.concatenate(predict.draws(posterior, codes[rows], rng, block_noise))
        errors: np.ndarray = draws - Y[rows]
        errors.sort(axis=0)
        crps[rows] = np.abs(errors).mean(axis=0) - np.tensordot(weights, errors, 1)
    return np.stack([mean, sd, lower, upper, np.maximum(crps, 0)])


def scores(
    response: ResponseEncoding,
    Y: np.ndarray,
    predicted: np.ndarray,
    rows: np.ndarray,
    prob: float,
    **attrs: Any,
) -> "xr.Dataset":
    """Score the result of `predictions`. `rows` are positions among the caller's rows."""
    import xarray as xr

    mean, sd, lower, upper, crps = predicted
    # A constant output has an interval of no width, which rounding alone must not miss.
    slack = 1e-13 * np.abs(Y)
    errors = np.where(np.abs(Y - mean) <= slack, 0.0, Y - mean)
    rmse, y_sd = root_mean_square(errors), center_and_scale(Y)[1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = np.where(errors == 0, 0.0, errors / sd)
        r2 = np.where(y_sd > 0, 1 - (rmse / y_sd) ** 2, 1.0 * (rmse == 0))
    covered = (lower - slack <= Y) & (upper + slack >= Y)
    overall = {"rmse": rmse, "crps": crps.mean(axis=0), "coverage": covered.mean(axis=0), "r2": r2}
    if response.classes:
        of_observed_class = np.where(Y > 0, mean, 1 - mean)
        probabilities = np.maximum(of_observed_class, 1e-15)
        overall["log_loss"] = -np.log(probabilities).mean(axis=0)
        attrs["positive"] = str(response.classes[1])
    by_row = {"y": Y, "mean": mean, "lower": lower, "upper": upper, "z": z}
    variables: dict[str, Any] = {
        name: (("row", "output"), values.copy()) for name, values in by_row.items()
    }
    variables |= {
        name: ("output", np.where(response.absent, np.nan, values))
        for name, values in overall.items()
    }
    data = xr.Dataset(variables, {"row": rows, "output": list(response.names)}, attrs)
    data.attrs["prob"] = prob
    if not response.multivariate:
        return data.isel(output=0, drop=True).assign_attrs(output=response.names[0])
    return data


def count_seen(posterior: Posterior, codes: np.ndarray, Y: np.ndarray) -> int:
    """Count the rows that are training rows, in both X and y."""
    old, new = np.hstack([posterior.codes, posterior.Y]), np.hstack([codes, Y])
    if np.array_equal(old, new, equal_nan=True):
        return len(new)
    # A few dozen outputs are enough to tell rows apart.
    outputs = np.linspace(0, Y.shape[1] - 1, min(Y.shape[1], 32)).astype(int) + codes.shape[1]
    columns = np.concatenate([np.arange(codes.shape[1]), outputs])
    groups = input_groups(np.vstack([old, new])[:, columns])
    trained = np.unique(groups[: len(old)])
    if len(trained) < MIN_DISTINCT_SHARE * len(old):
        return 0
    return int(np.isin(groups[len(old) :], trained).sum())
