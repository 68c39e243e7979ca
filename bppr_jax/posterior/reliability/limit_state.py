"""A limit on one output, as a function of independent standard normals.

The *domain* is the inputs' assumed distribution. Each input that varies there has one standard
normal, from which the domain's copula and marginals give its value (the Nataf transformation).
*Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.space.copula import to_points
from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior

# A search uses this many draws.
NUM_DRAWS = 32


class LimitState(NamedTuple):
    """Whether one output passes a level, under some draws of f."""

    posterior: Posterior  # of that output alone
    domain: Domain
    level: float
    sign: int = 1  # 1 if the output fails above the level, and -1 if below

    @property
    def size(self) -> int:
        """The number of standard normals. There is an idle one if no input varies."""
        return max(len(self.domain.varying), 1)

    def points(self, normals: np.ndarray) -> np.ndarray:
        """Return each input's cumulative probability, (m, input), at the normals (m, size)."""
        varying = self.domain.varying
        every_input = np.zeros((len(normals), len(self.domain.dimensions)))
        every_input[:, varying] = normals[:, : len(varying)]
        return to_points(self.domain.copula.scores(every_input))

    def codes(self, normals: np.ndarray) -> np.ndarray:
        """Return the codes (m, input) at the normals (m, size)."""
        return self.domain.codes(self.points(normals))

    def margins(self, normals: np.ndarray) -> np.ndarray:
        """Return how far each draw passes the level, (draws, m). It is positive at a failure."""
        blocks = predict.output_blocks(self.posterior, self.codes(normals))
        return self.sign * (np.hstack([block[..., 0] for _, block in blocks]) - self.level)


def search_draws(posterior: Posterior, output: int, num_kernels: int) -> Posterior:
    """Return a few draws of one output, which stand for all but share a few kernels."""
    return condensing.resampled(posterior, NUM_DRAWS, num_kernels).only_output(output)


def read_level(name: str, level: Any) -> float:
    """Check that the argument `name` is a finite number."""
    if isinstance(level, bool) or not isinstance(level, Real) or not np.isfinite(float(level)):
        raise ValueError(f"{name} must be a finite number, not {level!r}.")
    return float(level)
