"""What fitting and prediction ask of a response.

A score is y, or one principal component of several outputs, after centring and scaling. The working
response is what the model fits: the score itself, a transform of it, or a latent variable.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Response(ABC):
    """A map between a standardised score and the working response, which the terms of f add up to.

    Both are of about unit size on the training rows. A method with an array namespace `xp` must
    keep to the array API, since it also runs in JAX and in exported models.
    """

    name: ClassVar[str]
    linear: ClassVar[bool]  # whether a term of the working response is a term of the score

    @abstractmethod
    def working(self, scores: np.ndarray) -> np.ndarray:
        """Return the working response at these scores."""

    def sides(self, scores: np.ndarray) -> np.ndarray:
        """Return -1 or 1 for a score on its lower or upper limit, and otherwise 0."""
        return np.zeros_like(scores)

    @abstractmethod
    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        """Return the log of the working response's slope at these scores."""

    @abstractmethod
    def observed(self, working: Any, xp: Any = np) -> Any:
        """Return the score at a value of the working response."""

    @abstractmethod
    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """Return the mean score, where the working response is normal with this mean and sd."""

    @abstractmethod
    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """Return the score's variance, where the working response is normal likewise."""
