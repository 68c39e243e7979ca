"""The training rows that Student's t noise plays down."""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior

if TYPE_CHECKING:
    import pandas as pd

# A row counts as an outlier beyond this many of its scales from f.
LEAST_DISTANCE = 5.0


def table(posterior: Posterior) -> "pd.DataFrame":
    import pandas as pd

    noise, count = posterior.noise, len(posterior.Y)
    if "nu" not in noise.kind.scalars:
        raise ValueError('Only a fit with likelihood="student" has outliers.')
    scores, sigma = posterior.response.scores(posterior.Y)[:, 0], posterior.function.ridges[0].sigma
    nu, (fitted, weight, probability) = noise.parameters["nu"][:, None], np.empty((3, count))
    for rows, block in posterior.function.blocks(posterior.codes):
        squares = ((scores[rows] - block[..., 0]) / sigma[:, None] / noise.row_scales[rows]) ** 2
        fitted[rows] = predict.to_outputs(posterior, block.mean(axis=0))[:, 0]
        weight[rows] = np.mean((nu + 1) / (nu + squares), axis=0)
        probability[rows] = np.mean(squares > LEAST_DISTANCE**2, axis=0)
    columns = {"y": posterior.Y[:, 0], "f": fitted, "weight": weight, "probability": probability}
    index = pd.Index(noise.rows.positions(count), name="row")
    return pd.DataFrame(columns | {"outlier": probability > 0.5}, index)
