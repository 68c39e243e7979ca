"""The score is 1 where the working response is positive, and otherwise 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response


@dataclass(frozen=True, kw_only=True)
class Binary(Response):
    name = "binary"
    linear = False

    def working(self, scores: np.ndarray) -> np.ndarray:
        """Its sign, which is all that is seen of it."""
        return 2 * scores - 1

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        return np.zeros_like(scores)

    def observed(self, working: Any, xp: Any = np) -> Any:
        return 1.0 * (working > 0)

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        import jax.scipy.special
        import scipy.special

        return (scipy if xp is np else jax.scipy).special.ndtr(mean / sd)

    def variance(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.expected(mean, sd) * self.expected(-mean, sd)
