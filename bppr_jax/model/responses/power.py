"""The ridges fit a power of y, or its log: Box and Cox's transform.

The score is the standardised y, and the working response is its transform, which the model fits.
`observed` is the inverse of `working`. `expected` and `variance` give the score's moments when the
working response is normal.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bppr_jax.model.responses.base import Response
from bppr_jax.model.responses.normal import GAUSS_HERMITE


@dataclass(frozen=True, kw_only=True)
class Power(Response):
    """The working response is (g(u) - center) / scale, where u = (score - origin) / top.

    Up to u = 1, g is (u^power - 1) / power. Beyond, it goes on straight, so that a draw which
    extrapolates far cannot explode on its way back and wreck the mean.
    """

    name = "power"
    linear = False

    power: float
    origin: float
    top: float
    center: float = 0.0
    scale: float = 1.0

    @classmethod
    def for_scores(cls, scores: np.ndarray, origin: float, power: float) -> "Power":
        """Return the transform that standardises these scores, all of which exceed `origin`.

        It is curved up to twice the highest score's distance from the origin.
        """
        plain = cls(power=power, origin=origin, top=2 * float(scores.max() - origin))
        values = plain.working(scores)
        return replace(plain, center=float(values.mean()), scale=float(values.std()))

    def __str__(self) -> str:
        return f"power {self.power:g}" if self.power else "log"

    def working(self, scores: np.ndarray) -> np.ndarray:
        u = (scores - self.origin) / self.top
        log = np.log(np.minimum(u, 1))
        curved = np.expm1(self.power * log) / self.power if self.power else log
        return (curved + np.maximum(u - 1, 0) - self.center) / self.scale

    def log_jacobian(self, scores: np.ndarray) -> np.ndarray:
        u = np.minimum((scores - self.origin) / self.top, 1)
        return (self.power - 1) * np.log(u) - np.log(self.top * self.scale)

    def observed(self, working: Any, xp: Any = np) -> Any:
        g = self.center + self.scale * working
        below = xp.minimum(g, 0.0)
        if self.power:
            # A positive power reaches the origin, and y stays there.
            u = xp.maximum(1 + self.power * below, 1e-30) ** (1 / self.power)
        else:
            u = xp.exp(below)
        return self.origin + self.top * (u + g - below)

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        return sum(weight * self.observed(mean + node * sd, xp) for node, weight in GAUSS_HERMITE)

    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        middle = self.expected(mean, sd, xp)
        return sum(
            weight * (self.observed(mean + node * sd, xp) - middle) ** 2
            for node, weight in GAUSS_HERMITE
        )
