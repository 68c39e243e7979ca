"""The points at which f may cross a level.

The *level* is a value of one output, and a contour is where f equals it. *Codes* are rows of
inputs, with numbers as they are and categories as level indices.
"""

from typing import NamedTuple

import numpy as np

from bppr_jax.data.errors import warn
from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.draws import Posterior

# The search uses this many draws, which share this many kernels.
NUM_DRAWS, NUM_KERNELS = 32, 4
# So few draws tend to understate the sd of f, so their sd is multiplied by this.
SD_INFLATION = 1.5
# A row within this many sds of the level could lie on either side of it.
UNCERTAIN_Z = 1.0
# The level is out of reach if every row lies on one side of it, by more than this many sds.
OUT_OF_REACH_Z = 2.0


class Contour(NamedTuple):
    """The set of inputs at which one output equals a level."""

    posterior: Posterior  # of a few draws, and one output
    level: float

    @classmethod
    def of(cls, posterior: Posterior, output: int, level: float) -> "Contour":
        """Return the contour of an output, as a few of the posterior's draws see it."""
        return cls(
            condensing.resampled(posterior, NUM_DRAWS, NUM_KERNELS).only_output(output), level
        )

    def sample_rows(self, codes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw positions of rows, in proportion to the density of f at the level.

        It warns if f never comes near the level.
        """
        z, sd = self._distances(codes)
        if z.min() > OUT_OF_REACH_Z or z.max() < -OUT_OF_REACH_Z:
            f = self.level + z * sd * predict.output_unit(self.posterior)
            warn(
                f"f never reaches the level {self.level:.4g}: it runs from {f.min():.4g} to "
                f"{f.max():.4g} over the points that were tried. There is no contour to follow, so "
                "check the level and its units, or widen the choice."
            )
        log_densities = -(z**2) / 2 - np.log(sd)
        densities = np.exp(log_densities - log_densities.max())
        return rng.choice(len(codes), count, p=densities / densities.sum())

    def uncertain_rows(self, codes: np.ndarray, min_count: int, max_count: int) -> np.ndarray:
        """Return the positions of the rows that could lie on either side, the nearest first.

        Their number is kept between `min_count` and `max_count`.
        """
        z, _ = self._distances(codes)
        count = max(min(np.sum(np.abs(z) < UNCERTAIN_Z), max_count), min_count)
        return np.argsort(np.abs(z), kind="stable")[:count]

    def _distances(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far f lies above the level, in sds, and those sds."""
        z, sd = np.empty((2, len(codes)))
        unit = predict.output_unit(self.posterior)
        for rows, block in predict.output_blocks(self.posterior, codes):
            gaps = ((block - self.level) / unit)[..., 0]
            sd[rows] = SD_INFLATION * gaps.std(axis=0) + 1e-12
            z[rows] = gaps.mean(axis=0) / sd[rows]
        return z, sd
