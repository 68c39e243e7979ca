"""A binary response, which is 1 where a latent variable is positive and otherwise 0.

The observed 0 or 1 is called the score, and the latent variable is the working response.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response
from bppr_jax.model.responses.normal import normal_cdf


@dataclass(frozen=True, kw_only=True)
class Binary(Response):
    name = "binary"
    linear = False

    def working(self, scores: np.ndarray) -> np.ndarray:
        """Return -1 or 1, since only the sign of the working response is observed."""
        return 2 * scores - 1

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        return np.zeros_like(scores)

    def observed(self, working: Any, xp: Any = np) -> Any:
        return 1.0 * (working > 0)

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        return normal_cdf(mean / sd, xp)

    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        return self.expected(mean, sd, xp) * self.expected(-mean, sd, xp)
