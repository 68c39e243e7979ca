"""A warp that draws in the long tail of an input, where a ridge would otherwise run on straight."""

from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.scaling import center_and_scale

# An input has a long tail if its kurtosis is above this. A normal sample's is 3.
MAX_KURTOSIS = 6.0


class Warp(NamedTuple):
    """(asinh((x - middle) / width) - center) / scale: straight in the bulk, a log in the tails."""

    middle: float
    width: float
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Any, xp: Any = np) -> Any:
        return (xp.arcsinh((values - self.middle) / self.width) - self.center) / self.scale

    def formula(self, name: str) -> str:
        return f"asinh(({name}{-self.middle:+.4g})/{self.width:.3g})"


def fit_warp(values: np.ndarray) -> Warp | None:
    """For numbers that vary, some perhaps NaN; None if they have no long tail."""
    values = values[~np.isnan(values)]
    center, scale = center_and_scale(values)
    if np.mean(((values - center) / scale) ** 4) <= MAX_KURTOSIS:
        return None
    middle = float(np.median(values))
    width = float(np.median(np.abs(values[values != middle] - middle)))
    return Warp(middle, width, *map(float, center_and_scale(Warp(middle, width)(values))))
