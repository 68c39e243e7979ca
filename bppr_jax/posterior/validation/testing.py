"""Scoring a fit on test rows that the caller has kept back.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. An output is
*absent* if it is missing in every training row.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import DataError
from bppr_jax.data.appending import new_outputs, read_outputs
from bppr_jax.data.errors import warn
from bppr_jax.data.rows import check_all_aligned
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.validation.scoring import count_seen, predictions, scores
from bppr_jax.posterior.validation.verdict import verdict

if TYPE_CHECKING:
    import xarray as xr


def read_response(
    posterior: Posterior, X: Any, y: Any, count: int, lenient: bool = False, **row_values: Any
) -> np.ndarray:
    """Read the response (rows, output) that goes with X, matching its labels to the outputs.

    The row labels of X, y and any `row_values`, such as weights, must agree.
    """
    table = new_outputs(posterior.response, y, count)
    # The labels of a vector that is one row are those of its inputs.
    is_one_row = count == 1 and getattr(X, "ndim", 2) == 1
    check_all_aligned(X=None if is_one_row else X, y=table, **row_values)
    return read_outputs(posterior.response, table, count, lenient)


def on_test_rows(
    posterior: Posterior,
    codes: np.ndarray,
    Y: np.ndarray,
    noise: RowNoise,
    prob: float,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Score the test rows that have a response, and warn of any that are training rows."""
    absent = posterior.response.absent
    rows = np.flatnonzero(~np.isnan(Y[:, ~absent]).any(axis=1))
    if not len(rows):
        raise DataError("There is no row with a response, so there is nothing to validate.")
    if len(rows) < len(Y):
        warn(f"Left out {len(Y) - len(rows)} of {len(Y)} test rows that lack a response.")
    codes, Y = codes[rows], np.where(absent, np.nan, Y[rows])
    if num_seen := count_seen(posterior, codes, Y):
        warn(
            f"{num_seen} of the {len(rows)} test rows are training rows, which flatter the fit. "
            "Leave them out, or validate without test rows, which refits in folds."
        )
    noise = noise._replace(by_row=noise.by_row[rows])
    predicted = predictions(posterior, codes, Y, noise, prob, rng)
    data = scores(
        posterior.response, Y, predicted, rows, prob, method="test rows", num_seen=num_seen
    )
    return data.assign_attrs(verdict=verdict(data, posterior.settings.likelihood == "student"))
