"""A censored response, which is a latent variable clipped to one limit or two.

The standardised y is called the score, and the latent variable is the working response. The methods
`expected` and `variance` give the score's moments when that variable is normal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response
from bppr_jax.model.responses.normal import normal_cdf, normal_density

# So many sds away, a limit changes nothing in double precision.
FAR = 12.0


@dataclass(frozen=True, kw_only=True)
class Limited(Response):
    """A response that is censored at its limits, which are in the units of the scores."""

    name = "limited"
    linear = False  # Clipping makes the score a nonlinear function of the working response.

    # Each limit lies `slack` outside the true one, so that a value clipped to it still reaches the
    # true limit after rounding in y's units.
    lower: float | None = None
    upper: float | None = None
    slack: float = 0.0

    def working(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def sides(self, scores: np.ndarray) -> np.ndarray:
        """Return -1 for a score that is censored below, 1 if above, and otherwise 0."""
        sides = np.zeros_like(scores)
        for side, limit in self._limits():
            sides[side * (limit - scores) <= 2 * self.slack] = side
        return sides

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        return np.zeros_like(scores)

    def observed(self, working: Any, xp: Any = np) -> Any:
        return xp.clip(working, self.lower, self.upper) if self._limits() else working

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """Return the mean of a clipped normal: the clipped mean, less a tail beyond each limit."""
        expected = self.observed(mean, xp)
        for side, limit in self._limits():
            t = xp.minimum(xp.abs(mean - limit) / xp.maximum(sd, 1e-15), FAR)
            expected = expected - side * sd * (normal_density(t, xp) - t * normal_cdf(-t, xp))
        return self.observed(expected, xp)

    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        # The first two moments of the clipped normal about `mean`, in units of `sd`.
        first = xp.zeros_like(mean * sd)
        second = first + 1
        for side, limit in self._limits():
            t = xp.clip(side * (limit - mean) / xp.maximum(sd, 1e-15), -1e3, FAR)
            density, beyond = normal_density(t, xp), normal_cdf(-t, xp)
            first = first - side * (density - t * beyond)
            second = second + (t * t - 1) * beyond - t * density
        share = xp.where(xp.abs(first) < FAR, xp.clip(second - first * first, 0.0, 1.0), 0.0)
        return sd * sd * share

    def _limits(self) -> list[tuple[int, float]]:
        """Return (-1, lower) and (1, upper), for those of the limits that exist."""
        both = (-1, self.lower), (1, self.upper)
        return [(side, limit) for side, limit in both if limit is not None]
