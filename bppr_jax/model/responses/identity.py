"""The response without a transform: the ridges fit the score, which is the standardised y."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response


@dataclass(frozen=True, kw_only=True)
class Identity(Response):
    name = "identity"
    linear = True

    def __str__(self) -> str:
        return "identity"

    def working(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        return np.zeros_like(scores)

    def observed(self, working: Any, xp: Any = np) -> Any:
        return working

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        return mean

    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        return sd * sd + xp.zeros_like(mean)
