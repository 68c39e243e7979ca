"""Predictive distributions, and their scores on test data."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from benchmarks.problems import Split

LEVEL = 0.95


@dataclass(frozen=True)
class Draws:
    """A posterior mean, and draws of the noisy response along a further first axis."""

    mean: np.ndarray
    draws: np.ndarray

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of probability `LEVEL`."""
        lower, upper = np.quantile(self.draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
        return lower, upper

    def crps(self, y: np.ndarray) -> np.ndarray:
        """E|Y − y| − E|Y − Y′| / 2, in the unbiased form that does not reward having more draws."""
        count = len(self.draws)
        errors = np.sort(self.draws - y, axis=0)
        weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
        return np.abs(errors).mean(axis=0) - np.tensordot(weights, errors, axes=1)


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian prediction of the noisy response."""

    mean: np.ndarray
    sd: np.ndarray | float

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of probability `LEVEL`."""
        half = special.ndtri((1 + LEVEL) / 2) * self.sd
        return self.mean - half, self.mean + half

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The closed form, which tends to the absolute error as `sd` vanishes."""
        sd = np.maximum(self.sd, 1e-100)
        z = (y - self.mean) / sd
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return sd * (z * (2 * special.ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))


Prediction = Draws | Gaussian


def score(prediction: Prediction, split: Split) -> dict[str, float]:
    """RMSE against the noiseless response if it is known; CRPS and coverage against the noisy."""
    lower, upper = prediction.interval()
    scores = {
        "rmse": split.rmse(prediction.mean),
        "crps": float(prediction.crps(split.y_test).mean()),
        "coverage": float(np.mean((lower <= split.y_test) & (split.y_test <= upper))),
    }
    if not np.isfinite(list(scores.values())).all():
        raise FloatingPointError("the predictions are not finite")
    return scores
