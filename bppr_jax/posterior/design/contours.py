"""The points at which f may cross a level."""

from typing import NamedTuple

import numpy as np

from bppr_jax.data.errors import warn
from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.draws import Posterior

# The search uses this many draws.
NUM_DRAWS = 32
# Their sd is taken to be this much too small.
CAUTION = 1.5
# A row within so many of those sds could lie on either side.
DOUBTFUL = 1.0
# The level is out of reach if every row lies on one side of it, by more than so many of those sds.
OUT_OF_REACH = 2.0


class Contour(NamedTuple):
    posterior: Posterior  # of a few draws, and one output
    level: float

    @classmethod
    def of(cls, posterior: Posterior, output: int, level: float) -> "Contour":
        return cls(condensing.resampled(posterior, NUM_DRAWS, True).only_output(output), level)

    def along(self, codes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Positions of rows along the contour, which are drawn by f's density at the level."""
        z, sd = self._distances(codes)
        if z.min() > OUT_OF_REACH or z.max() < -OUT_OF_REACH:
            f = self.level + z * sd * predict.output_unit(self.posterior)
            warn(
                f"f never reaches the level {self.level:.4g}: it runs from {f.min():.4g} to "
                f"{f.max():.4g} over the points that were tried. There is no contour to follow, so "
                "check the level and its units, or widen the choice."
            )
        logs = -(z**2) / 2 - np.log(sd)
        chances = np.exp(logs - logs.max())
        return rng.choice(len(codes), count, p=chances / chances.sum())

    def near(self, codes: np.ndarray, least: int, most: int) -> np.ndarray:
        """Positions of the rows whose side is in doubt, or else of the `least` most doubtful."""
        z = np.abs(self._distances(codes)[0])
        return np.argsort(z, kind="stable")[: max(min(np.sum(z < DOUBTFUL), most), least)]

    def _distances(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far f lies above the level, in sds, and those sds."""
        z, sd = np.empty((2, len(codes)))
        unit = predict.output_unit(self.posterior)
        for rows, block in predict.output_blocks(self.posterior, codes):
            gaps = ((block - self.level) / unit)[..., 0]
            sd[rows] = CAUTION * gaps.std(axis=0) + 1e-12
            z[rows] = gaps.mean(axis=0) / sd[rows]
        return z, sd
