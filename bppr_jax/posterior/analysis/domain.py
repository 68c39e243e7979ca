"""The distribution of a fit's inputs, as a map between the unit cube and the inputs' codes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bppr_jax.data import Feature, InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.data.levels import match_levels
from bppr_jax.data.reach import Reach
from bppr_jax.data.space import Distribution, Levels, Marginal, Uniform, Whole
from bppr_jax.data.warps import is_even_in_log
from bppr_jax.posterior.analysis.distributions import given_marginals
from bppr_jax.posterior.draws import Posterior

GIVEN, SPACE, TRAINING = "as given", "from the space", "from the training rows"
MAX_DESCRIBED = 12
# The number of points by which a domain is compared with the runs.
CHECKED_POINTS = 1024


@dataclass(frozen=True)
class Side:
    """One input's distribution, `law`, and where that came from."""

    feature: Feature
    law: Marginal
    source: str

    def codes(self, u: np.ndarray) -> np.ndarray:
        """Return the codes at the probabilities `u`."""
        numbers, feature = self.law.ppf(u), self.feature
        if isinstance(self.law, Levels):
            return self._level_codes[numbers.astype(int)]
        return feature.level_codes(numbers, np, np.nan) if feature.interpolates else numbers

    def places(self, codes: np.ndarray) -> np.ndarray:
        """Invert `codes`. A code that the distribution cannot give has NaN."""
        if isinstance(self.law, Levels):
            same = codes[:, None] == self._level_codes
            return np.where(same.any(axis=1), self.law.cdf(same.argmax(axis=1)), np.nan)
        numbers, (low, high) = self.feature.values(codes), self.law.ends
        slack = 1e-9 * (np.abs([low, high]) if self.law.logarithmic else np.full(2, high - low))
        slack[np.isinf(slack)] = 0
        inside = (low - slack[0] <= numbers) & (numbers <= high + slack[1])
        return np.where(inside, self.law.cdf(numbers), np.nan)

    def values(self, codes: np.ndarray) -> Any:
        """Return the user's values for these codes, clipped so that rounding passes no end."""
        if not isinstance(self.law, Levels):
            return self.law.values(np.clip(self.feature.values(codes), *self.law.ends))
        if self.source != SPACE:
            return self.feature.values(codes)
        return self.law.values(np.argmax(codes[:, None] == self._level_codes, axis=1))

    def scaled(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale a numeric input from 0 to 1, on its log if the distribution is logarithmic.

        Return the scaled values, and the derivative of the input with respect to them.
        """
        low, high = self.law.ends
        if not self.law.logarithmic:
            return (codes - low) / (high - low or np.inf), np.full(len(codes), high - low)
        span = np.log(high / low)
        return np.log(np.maximum(codes / low, 0.1)) / span, codes * span

    @cached_property
    def _level_codes(self) -> np.ndarray:
        return np.array(match_levels(self.law.given(), self.feature.known_levels), float)


class Domain:
    """The inputs vary independently: as given, else as in the space, else as in training."""

    def __init__(self, sides: list[Side]) -> None:
        self.sides = sides
        # The positions of the numeric inputs, along which f has a gradient.
        self.smooth = np.flatnonzero([side.feature.kind == "numeric" for side in sides])

    @classmethod
    def of(cls, inputs: InputEncoding, bounds: Any = None, distributions: Any = None) -> "Domain":
        given, sides = given_marginals(inputs, bounds, distributions), []
        for place, feature in enumerate(inputs.features):
            if place in given:
                sides.append(Side(feature, given[place], GIVEN))
            elif marginal := inputs.space.get(feature.name):
                sides.append(Side(feature, marginal, SPACE))
            else:
                marginal = (
                    Levels(feature.levels)
                    if feature.levels
                    else Uniform(feature.lower, feature.upper)
                )
                sides.append(Side(feature, marginal, TRAINING))
        return cls(sides)

    @classmethod
    def for_runs(cls, posterior: Posterior, bounds: Any) -> "Domain":
        """Return the domain of new runs.

        Here bounds and training ranges only limit an input, which stays whole or on its log.
        """
        inputs, sides = posterior.inputs, []
        for side, codes in zip(cls.of(inputs, bounds).sides, posterior.codes.T, strict=True):
            if side.source != SPACE and isinstance(side.law, Uniform):
                described = inputs.space.get(side.feature.name)
                side = replace(side, law=_between(side.feature, side.law, described, codes))
            sides.append(side)
        return cls(sides).bounded()

    @classmethod
    def as_prior(cls, posterior: Posterior, bounds: Any, distributions: Any) -> "Domain":
        """Return the prior of a calibration.

        An input that nothing describes is uniform, on its log if its runs were.
        """
        sides = cls.of(posterior.inputs, bounds, distributions).sides
        for place, (side, codes) in enumerate(zip(sides, posterior.codes.T, strict=True)):
            if side.source == TRAINING and isinstance(side.law, Uniform):
                sides[place] = replace(side, law=_between(side.feature, side.law, None, codes))
        return cls(sides)

    def bounded(self) -> "Domain":
        """Return this domain without unbounded tails, so that the cube's faces have codes."""
        return Domain([replace(side, law=side.law.bounded()) for side in self.sides])

    def __str__(self) -> str:
        """What was assumed."""
        parts = []
        for source in (GIVEN, SPACE, TRAINING):
            sides = [side for side in self.sides if side.source == source]
            plain = [s for s in sides if source == TRAINING and not s.law.logarithmic]
            described = [f"{s.feature.name} is {s.law}" for s in sides if s not in plain]
            if len(described) > MAX_DESCRIBED:
                described[MAX_DESCRIBED:] = [f"and {len(described) - MAX_DESCRIBED} more"]
            if described:
                parts.append(f"{source.capitalize()}: {'; '.join(described)}.")
            if plain:
                names = listing(side.feature.name for side in plain)
                parts.append(f"Uniform over the training range or levels: {names}.")
        return " ".join(["The inputs vary independently.", *parts])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return 2ᵏ ≥ `count` points of a scrambled Sobol sequence in the unit cube."""
        from scipy.stats import qmc

        return qmc.Sobol(len(self.sides), rng=rng).random_base2((count - 1).bit_length())

    def check_reach(self, posterior: Posterior) -> str:
        """Warn if the domain goes far beyond the runs, and return the warning or ""."""
        points = self.sample(CHECKED_POINTS, np.random.default_rng(0))
        codes = self.codes(np.clip(points, 1e-9, 1 - 1e-9))
        return Reach(posterior.inputs, posterior.codes).check_sample(codes, "The domain")

    @property
    def never_varied(self) -> np.ndarray:
        """Whether each input varies here, although it had one value in all the runs."""
        return np.array(
            [side.feature.kind == "constant" and np.ptp(side.law.ends) > 0 for side in self.sides]
        )

    def codes(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([s.codes(u) for s, u in zip(self.sides, points.T, strict=True)])

    def places(self, codes: np.ndarray) -> np.ndarray:
        """The points of these rows, with NaN where an input lies outside the domain."""
        return np.column_stack([s.places(c) for s, c in zip(self.sides, codes.T, strict=True)])

    def locate(self, codes: np.ndarray) -> np.ndarray:
        """The points of those rows that lie in the domain."""
        points = self.places(codes)
        return points[~np.isnan(points).any(axis=1)]

    def to_frame(self, codes: np.ndarray) -> Any:
        """Rows of the domain in the user's names, units and levels."""
        import pandas as pd

        columns = zip(self.sides, codes.T, strict=True)
        return pd.DataFrame({side.feature.name: side.values(column) for side, column in columns})

    def gradients(self, posterior: Posterior, points: np.ndarray) -> np.ndarray:
        """Return the scores' gradients in the scaled inputs: (draws, point, input, component)."""
        codes = self.codes(points)
        widths = np.column_stack([self.sides[i].scaled(codes[:, i])[1] for i in self.smooth])
        return posterior.function.gradients(codes, self.smooth) * widths[..., None]


def _between(
    feature: Feature, ends: Uniform, described: Marginal | None, codes: np.ndarray
) -> Marginal:
    """Return the distribution between `ends` that keeps an input whole, or on its log."""
    lower, upper = ends.given()
    if described and described.whole:
        start, step = (described.start, described.step) if isinstance(described, Whole) else (0, 1)
        first = start + step * math.ceil((lower - start) / step)
        if first > upper:
            raise ValueError(
                f"The bounds of {feature.name!r} hold none of its values: it is {described}."
            )
        return Whole(first, math.floor(upper) + 1, step)
    logged = described.logarithmic if described else feature.logarithmic or is_even_in_log(codes)
    if logged and 0 < lower < upper:
        return Distribution.named("loguniform", a=lower, b=upper)
    return ends
