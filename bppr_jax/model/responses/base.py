"""What fitting and prediction ask of a response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Response(ABC):
    """Scores and the working response are both of about unit size on the training rows."""

    name: ClassVar[str]
    linear: ClassVar[bool]  # whether a term of the working response is a term of the score

    @abstractmethod
    def working(self, scores: np.ndarray) -> np.ndarray:
        """The working response at these scores."""

    def sides(self, scores: np.ndarray) -> np.ndarray:
        """-1 or 1 for a score on its lower or upper limit, and otherwise 0."""
        return np.zeros_like(scores)

    @abstractmethod
    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        """The log of its slope there."""

    @abstractmethod
    def observed(self, working: Any, xp: Any = np) -> Any:
        """The way back: the score at a value of the working response."""

    @abstractmethod
    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """The mean score, where the working response is normal with this mean and sd."""

    @abstractmethod
    def variance(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The score's variance there."""
