"""The noise of a fit, at its training rows and at new ones.

The noise's *kind* is its distribution, such as normal, Student's t or heteroscedastic, and the
kind's *scales* say how it varies with the inputs. *Codes* are rows of inputs, with numbers as they
are and categories as level indices.
"""

from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data import DataError
from bppr_jax.data.rows import read_row_values
from bppr_jax.model.noise import NoiseDistribution
from bppr_jax.posterior.draws import Posterior


class RowNoise(NamedTuple):
    """The noise of some rows. Its scale is σ times these factors and the kind's scales."""

    kind: NoiseDistribution
    by_row: np.ndarray  # (m,)
    by_draw: np.ndarray | float = 1.0  # (draws, 1)

    def factors(self, posterior: Posterior, codes: np.ndarray, rows: slice) -> np.ndarray:
        """Return the noise's scale over σ at these rows. It broadcasts to (draws, rows)."""
        scales = self.kind.scales(posterior.noise.parameters, posterior.inputs.design(codes[rows]))
        return scales * self.by_row[rows] * self.by_draw


def of_training_rows(posterior: Posterior) -> RowNoise:
    """Return the noise of the training rows, with their weights or known sds."""
    return RowNoise(posterior.noise.kind, posterior.noise.row_scales)


def of_new_rows(
    posterior: Posterior, count: int, weights: Any = None, noise_sd: Any = None, X: Any = None
) -> RowNoise:
    """Return the noise of `count` new rows, from any weights or sds that the caller gave.

    Without those, a new row's noise is the root mean square of the training rows'. Under a
    transform it is that of a row with their mean weight, since f is defined as such a row's mean.
    """
    noise = posterior.noise
    if weights is None and noise_sd is None:
        scale = 1.0 if posterior.transformed else np.sqrt(np.mean(noise.row_scales**2))
        return RowNoise(noise.kind, np.full(count, scale))
    name = "weights" if noise_sd is None else "noise_sd"
    for clash, other in (
        (weights is not None and noise_sd is not None, "weights"),
        (posterior.response.classes, 'likelihood="bernoulli"'),
        (noise_sd is not None and len(posterior.response.names) > 1, "several outputs"),
        (weights is not None and noise.rows.noise_sd is not None, "a fit of known noise_sd"),
    ):
        if clash:
            raise ValueError(f"In a prediction, {name} does not work with {other}.")
    values: Any = read_row_values(name, weights if noise_sd is None else noise_sd, count, X)
    if noise_sd is not None:
        if posterior.transformed and not posterior.response.limits and values.any():
            raise ValueError(
                "In a prediction, a noise_sd above 0 does not work with a transform of y."
            )
        sigma = posterior.function.ridges[0].sigma[:, None] * posterior.response.component_sd[0]
        return RowNoise(NoiseDistribution(), values, 1 / np.where(sigma > 0, sigma, np.inf))
    if not values.all():
        raise DataError(
            f"weights is 0 in row {np.argmin(values)}, whose noise would be infinite. A new row "
            "needs a positive weight."
        )
    trained = noise.rows.weights if noise.rows.capped is None else noise.rows.capped
    # The weight, in the caller's units, of a row whose noise has sd σ.
    unit_weight = 1.0 if trained is None else trained.max() * noise.row_scales.min() ** 2
    return RowNoise(noise.kind, np.sqrt(unit_weight / values))
