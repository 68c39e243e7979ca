"""Scales on which the model may see an input: its log, or a warp that draws in a long tail."""

from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.scaling import center_and_scale

# An input has a long tail if its kurtosis is above this. A normal sample's is 3.
MAX_KURTOSIS = 6.0
# Below this ratio of its ends, an input's log is too nearly straight to matter.
LEAST_RATIO = 10.0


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


class Log(NamedTuple):
    """(log x - center) / scale. Below `floor` it goes on as an asinh, so that zero has a place."""

    floor: float
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Any, xp: Any = np) -> Any:
        below = xp.arcsinh(xp.minimum(values, self.floor) / self.floor - 1)
        return (xp.log(xp.maximum(values, self.floor)) + below - self.center) / self.scale

    def formula(self, name: str) -> str:
        return f"log({name})"


def fit_log(values: np.ndarray, least: float = np.inf) -> Log:
    """Return the standardised log of values that vary, some of which may be NaN.

    It is an exact log down to a tenth of the least positive value, or of `least` if that is less.
    """
    values = values[~np.isnan(values)]
    floor = float(values[values > 0].min(initial=least)) / 10
    return Log(floor, *map(float, center_and_scale(Log(floor)(values))))


def is_even_in_log(values: np.ndarray) -> bool:
    """Whether values are clearly not uniform, and their logs are at most half as far from it."""
    values = np.unique(values[~np.isnan(values)])
    if len(values) < 3 or not 0 < LEAST_RATIO * values[0] <= values[-1]:
        return False

    def unevenness(places: np.ndarray) -> float:
        """Return Kolmogorov's distance from evenly spaced values."""
        return np.abs((places - places[0]) / np.ptp(places) - np.linspace(0, 1, len(places))).max()

    plain, logged = unevenness(values), unevenness(np.log(values))
    # 1.63 / √n is the 1% critical value of Kolmogorov's test. A grid in the log needs no test.
    chance = 1.63 / np.sqrt(len(values)) if logged > 0.01 else 0.0
    return bool(plain > max(0.2, chance) and logged < plain / 2)


def fit_warp(values: np.ndarray) -> Warp | None:
    """Return a warp for values with a long tail, or else None. Some values may be NaN."""
    values = values[~np.isnan(values)]
    center, scale = center_and_scale(values)
    if np.mean(((values - center) / scale) ** 4) <= MAX_KURTOSIS:
        return None
    middle = float(np.median(values))
    width = float(np.median(np.abs(values[values != middle] - middle)))
    return Warp(middle, width, *map(float, center_and_scale(Warp(middle, width)(values))))
