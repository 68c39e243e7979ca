"""The points at which f may cross a level.

The *level* is a value of one output, and a contour is where f equals it. *Codes* are rows of
inputs, with numbers as they are and categories as level indices. The *domain* is the inputs'
assumed distribution, and a *point* of the unit cube holds each input's cumulative probability.
"""

from typing import NamedTuple

import numpy as np

from bppr_jax.data.errors import warn
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.reliability import rare_events
from bppr_jax.posterior.reliability.limit_state import LimitState
from bppr_jax.posterior.reliability.proposal import systematic_resample

# A contour is thin, so this many points are searched for those near it.
NUM_SEARCHED = 2**13
# The band round a contour is widened until it holds this share of the points.
MIN_BAND_SHARE = 0.02
# The few draws of the search tend to understate the sd of f, so their sd is multiplied by this.
SD_INFLATION = 1.5
# Scouting runs take the error of f to be Student's t, with these degrees of freedom.
DEGREES_OF_FREEDOM = 3
# A row within this many sds of the level could lie on either side of it.
UNCERTAIN_Z = 1.0
# The level is out of reach if every row lies on one side of it, by more than this many sds.
OUT_OF_REACH_Z = 2.0


class Contour(NamedTuple):
    """The set of inputs at which one output equals a level."""

    posterior: Posterior  # of a few draws, and one output
    level: float

    def points_around(
        self, domain: Domain, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return points that gather round the contour's likeliest parts, and importance weights."""
        limit_state = LimitState(self.posterior, domain, self.level)
        proposal = rare_events.search(limit_state.margins, limit_state.size, rng).proposal
        normals = proposal.sample(NUM_SEARCHED, rng)
        return limit_state.points(normals), 1 / proposal.density_ratio(normals)

    def sample_rows(
        self, codes: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw positions of rows, in proportion to their weights and the density of f at the level.

        A row is thus drawn as often as it adds to the uncertainty of the probability of passing the
        level. There are two samples: for a normal error of f, and for one with heavy tails. It
        warns if f never comes near the level.
        """
        from scipy import special, stats

        z, sd = self._distances(codes)
        if z.min() > OUT_OF_REACH_Z or z.max() < -OUT_OF_REACH_Z:
            f = self.level + z * sd * predict.output_unit(self.posterior)
            warn(
                f"f never reaches the level {self.level:.4g}: it runs from {f.min():.4g} to "
                f"{f.max():.4g} over the points that were tried. There is no contour to follow, so "
                "check the level and its units, or widen the choice."
            )
        width = max(np.quantile(np.abs(z), MIN_BAND_SHARE), 1.0)
        samples = []
        for error in (stats.norm(), stats.t(DEGREES_OF_FREEDOM)):
            log_densities = np.log(weights) + error.logpdf(z / width) - np.log(sd)
            samples.append(systematic_resample(special.softmax(log_densities), count, rng))
        return samples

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
