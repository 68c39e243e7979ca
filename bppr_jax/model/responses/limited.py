"""The score is the working response, clipped to one limit or two."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response

# So many sds away, a limit changes nothing in double precision.
FAR = 12.0


@dataclass(frozen=True, kw_only=True)
class Limited(Response):
    name = "limited"
    linear = False

    # Each lies `slack` outside the true limit, which rounding in y's units then cannot miss.
    lower: float | None = None
    upper: float | None = None
    slack: float = 0.0

    def working(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def sides(self, scores: np.ndarray) -> np.ndarray:
        found = np.zeros_like(scores)
        for side, limit in self._limits():
            found[side * (limit - scores) <= 2 * self.slack] = side
        return found

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        return np.zeros_like(scores)

    def observed(self, working: Any, xp: Any = np) -> Any:
        return xp.clip(working, self.lower, self.upper) if self._limits() else working

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        found = self.observed(mean, xp)
        for side, limit in self._limits():
            t = xp.minimum(xp.abs(mean - limit) / xp.maximum(sd, 1e-15), FAR)
            found = found - side * sd * (_density(t, xp) - t * _below(-t, xp))
        return self.observed(found, xp)

    def variance(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        first, second = np.zeros_like(mean * sd), np.ones_like(mean * sd)
        for side, limit in self._limits():
            t = np.clip(side * (limit - mean) / np.maximum(sd, 1e-15), -1e3, FAR)
            density, beyond = _density(t, np), _below(-t, np)
            first -= side * (density - t * beyond)
            second += (t**2 - 1) * beyond - t * density
        return sd**2 * np.clip(second - first**2, 0, 1) * (np.abs(first) < FAR)

    def _limits(self) -> list[tuple[int, float]]:
        both = (-1, self.lower), (1, self.upper)
        return [(side, limit) for side, limit in both if limit is not None]


def _density(t: Any, xp: Any) -> Any:
    return xp.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5


def _below(t: Any, xp: Any) -> Any:
    import jax.scipy.special
    import scipy.special

    return (scipy if xp is np else jax.scipy).special.ndtr(t)
