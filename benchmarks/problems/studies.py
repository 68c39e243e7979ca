"""Simulators to calibrate, each with its space and the measurements that are made of it.

They take NumPy or JAX as `xp`, so that NUTS can run on the simulator itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bppr_jax as bppr
from benchmarks.problems import SPILL_BOX, spill_function


@dataclass(frozen=True)
class Study:
    """The known inputs come first in the space."""

    function: Callable[..., Any]  # of xp and a column for each input
    space: dict[str, tuple[float, float]]
    noise_sd: float
    at: dict[str, list[float]] = field(default_factory=dict)

    @property
    def unknown(self) -> list[str]:
        return [name for name in self.space if name not in self.at]

    @property
    def box(self) -> np.ndarray:
        """The lower and the upper ends of the unknown inputs."""
        return np.array([self.space[name] for name in self.unknown]).T

    def runs(self, count: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        X = bppr.design(self.space, count, seed=seed)
        return X, self.function(np, *X.to_numpy().T)

    def outcome(self, unknown: Any, xp: Any = np) -> Any:
        """What is measured, before its noise."""
        known = map(xp.asarray, self.at.values())
        return self.function(xp, *known, *unknown[:, None]).reshape(-1)

    def observe(self, rng: np.random.Generator) -> tuple[np.ndarray, bppr.Observations]:
        """True inputs from the prior, and noisy measurements of the simulator there."""
        truth = rng.uniform(*self.box)
        values = rng.normal(self.outcome(truth), self.noise_sd)
        return truth, bppr.Observations(values, self.noise_sd, at=self.at or None)


def _reaction(xp: Any, time: Any, warmth: Any, rate: Any, barrier: Any, decay: Any) -> Any:
    """The share of B in A → B → C, where the first step quickens with warmth."""
    first = rate * xp.exp(barrier * warmth)
    return first / (first - decay) * (xp.exp(-decay * time) - xp.exp(-first * time))


def _oscillator(xp: Any, *inputs: Any) -> Any:
    """A damped spring's place at 50 times, after it is let go from a height with a push."""
    frequency, damping, height, push = (each[:, None] for each in inputs)
    t = np.linspace(0, 5, 50)
    return xp.exp(-damping * t) * (height * xp.cos(frequency * t) + push * xp.sin(frequency * t))


def _spill(xp: Any, *inputs: Any) -> Any:
    """For NumPy alone."""
    return spill_function(np.column_stack(inputs))


def _mirrored(xp: Any, place: Any, a: Any, b: Any) -> Any:
    """It cannot tell a from -a."""
    return a**2 * xp.cos(2 * place) + xp.sin(b + 3 * place)


STUDIES = {
    "reaction": Study(
        _reaction,
        {
            "time": (0.2, 3),
            "warmth": (0, 1),
            "rate": (1, 3),
            "barrier": (0, 1),
            "decay": (0.1, 0.8),
        },
        0.005,
        {"time": [0.3, 0.7, 1.5, 2.8] * 2, "warmth": [0.1] * 4 + [0.9] * 4},
    ),
    "oscillator": Study(
        _oscillator,
        {"frequency": (1.5, 2.5), "damping": (0.1, 0.6), "height": (0.5, 1.5), "push": (-0.5, 0.5)},
        0.02,
    ),
    "spill": Study(
        _spill, dict(zip(("mass", "diffusion", "place", "delay"), SPILL_BOX, strict=True)), 0.5
    ),
}
MIRRORED = Study(
    _mirrored, {"place": (0, 1), "a": (-1, 1), "b": (0, 1)}, 0.01, {"place": [0.1, 0.4, 0.6, 0.9]}
)
