"""The points at which f may cross a level."""

from typing import NamedTuple

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import subsets
from bppr_jax.posterior.draws import Posterior

# The sd of a few draws is taken to be this much too small.
CAUTION = 1.5


class Contour(NamedTuple):
    posterior: Posterior  # of a few draws, and one output
    level: float

    @classmethod
    def of(cls, posterior: Posterior, draws: np.ndarray, output: int, level: float) -> "Contour":
        return cls(subsets.only_output(subsets.take(posterior, draws), output), level)

    def near(self, codes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Two orders of the rows: at random along the contour, and the least sure side first."""
        z, sd = np.empty((2, len(codes)))
        unit = predict.output_unit(self.posterior)
        for rows, block in predict.output_blocks(self.posterior, codes):
            gaps = ((block - self.level) / unit)[..., 0]
            sd[rows] = CAUTION * gaps.std(axis=0) + 1e-12
            z[rows] = np.abs(gaps.mean(axis=0)) / sd[rows]
        # The density of f at the level, with Gumbel's noise, sorts into a weighted sample.
        along = np.argsort(z**2 / 2 + np.log(sd) - rng.gumbel(size=len(z)))
        return along, np.argsort(z, kind="stable")
