"""The training rows that Student's t noise plays down."""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior

if TYPE_CHECKING:
    import pandas as pd

# A row counts as an outlier if it lies more than this many times its noise scale from f.
MIN_DISTANCE = 5.0


def table(posterior: Posterior) -> "pd.DataFrame":
    """Return each training row's fitted value, weight and probability of being an outlier."""
    import pandas as pd

    noise, count = posterior.noise, len(posterior.Y)
    if "nu" not in noise.kind.scalars:
        raise ValueError('Only a fit with likelihood="student" has outliers.')
    scores = posterior.response.scores(posterior.Y)[:, 0]
    sigma, nu = posterior.function.ridges[0].sigma[:, None], noise.parameters["nu"][:, None]
    fitted, weight, probability = np.empty((3, count))
    for rows, block in posterior.function.blocks(posterior.codes):
        standardised = (scores[rows] - block[..., 0]) / sigma / noise.row_scales[rows]
        fitted[rows] = predict.to_outputs(posterior, block.mean(axis=0))[:, 0]
        # Student's t is a normal with a gamma precision. This is that precision's posterior mean.
        weight[rows] = np.mean((nu + 1) / (nu + standardised**2), axis=0)
        probability[rows] = np.mean(standardised**2 > MIN_DISTANCE**2, axis=0)
    columns = {"y": posterior.Y[:, 0], "f": fitted, "weight": weight, "probability": probability}
    index = pd.Index(noise.rows.positions(count), name="row")
    return pd.DataFrame(columns | {"outlier": probability > 0.5}, index)
