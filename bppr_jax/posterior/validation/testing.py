"""A fit against rows that the caller has kept back."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import DataError, check_aligned
from bppr_jax.data.appending import new_outputs, read_outputs
from bppr_jax.data.errors import warn
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.validation.scoring import count_seen, predictions, scores

if TYPE_CHECKING:
    import xarray as xr


def read_response(
    posterior: Posterior, X: Any, y: Any, count: int, lenient: bool = False
) -> np.ndarray:
    """The checked response (rows, output) that goes with X. A frame is matched by name."""
    table = new_outputs(posterior.response, y, count)
    # The labels of a vector that is one row are those of its inputs.
    if count > 1 or getattr(X, "ndim", 2) > 1:
        check_aligned(X, table)
    return read_outputs(posterior.response, table, count, lenient)


def on_test_rows(
    posterior: Posterior,
    codes: np.ndarray,
    Y: np.ndarray,
    noise: RowNoise,
    prob: float,
    rng: np.random.Generator,
) -> "xr.Dataset":
    absent = posterior.response.absent
    rows = np.flatnonzero(~np.isnan(Y[:, ~absent]).any(axis=1))
    if not len(rows):
        raise DataError("There is no row with a response, so there is nothing to validate.")
    if len(rows) < len(Y):
        warn(f"Left out {len(Y) - len(rows)} of {len(Y)} test rows that lack a response.")
    codes, Y = codes[rows], np.where(absent, np.nan, Y[rows])
    if seen := count_seen(posterior, codes, Y):
        warn(
            f"{seen} of the {len(rows)} test rows are training rows, which flatter the fit. Leave "
            "them out, or validate without test rows, which refits in folds."
        )
    found = predictions(posterior, codes, Y, noise._replace(by_row=noise.by_row[rows]), prob, rng)
    return scores(posterior.response, Y, found, rows, prob, method="test rows", num_seen=seen)
