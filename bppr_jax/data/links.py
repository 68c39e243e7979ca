"""A power or the log of several outputs, taken before their components are computed.

The *components* are the principal components through which the outputs are fitted. A *working*
output is a transformed one, on whose scale the noise is normal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bppr_jax.data.scaling import is_constant

# The Gauss–Hermite rule of three points. Each costs a pass over every draw, row and output.
_RULE = (-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6)


@dataclass(frozen=True, eq=False)
class Link:
    """From y to y^power / power, or to log y, up to a constant.

    Above `top` it continues as a straight line, so that a draw which extrapolates cannot
    dominate the mean.
    """

    power: float
    top: np.ndarray  # (D,), and 0 for an output that is left as it is

    @classmethod
    def for_outputs(cls, Y: np.ndarray, power: float) -> "Link":
        """Return a link for those outputs that vary, and on all of whose values it is defined."""
        Y = np.nan_to_num(Y)
        least = Y.min(axis=0)
        is_transformed = (least >= 0 if power else least > 0) & ~is_constant(Y)
        return cls(power, np.where(is_transformed, 2 * Y.max(axis=0), 0.0))

    def __str__(self) -> str:
        return f"power {self.power:g}" if self.power else "log"

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        top = self._top
        u = np.where(self.top > 0, Y / top, 1.0)
        below = np.minimum(u, 1)
        curved = below**self.power / self.power if self.power else np.log(below)
        return np.where(self.top > 0, top**self.power * (curved + (u - below)), Y)

    def inverse(self, working: Any, xp: Any = np) -> Any:
        """Map transformed outputs back to y's units. The power is 0, or one over a whole number."""
        top = xp.asarray(self._top, dtype=working.dtype)
        g = working / top**self.power
        below = xp.minimum(g, 1 / self.power if self.power else 0.0)
        if self.power:  # a power reaches zero, and y stays there
            u = xp.maximum(self.power * below, 0) ** round(1 / self.power)
        else:
            u = xp.exp(below)
        return xp.where(xp.asarray(self.top > 0), top * (u + (g - below)), working)

    def expected(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """The mean of y, where the working output is normal with this mean and sd."""
        return sum(weight * self.inverse(mean + node * sd, xp) for node, weight in _RULE)

    def variance(self, mean: Any, sd: Any, xp: Any = np) -> Any:
        """The variance of y, where the working output is normal with this mean and sd."""
        middle = self.expected(mean, sd, xp)
        return sum(
            (w * (self.inverse(mean + z * sd, xp) - middle) ** 2 for z, w in _RULE), 0 * middle
        )

    def slope(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The derivative of `expected` with respect to `mean`."""
        top = self._top
        shares = ((w, np.clip(self.inverse(mean + z * sd) / top, 0, 1)) for z, w in _RULE)
        slopes = sum(weight * (top * u) ** (1 - self.power) for weight, u in shares)
        return np.where(self.top > 0, slopes, 1.0)

    @property
    def _top(self) -> np.ndarray:
        return np.where(self.top > 0, self.top, 1.0)
