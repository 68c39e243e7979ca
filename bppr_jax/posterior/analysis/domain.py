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
class Dimension:
    """One input's distribution, `marginal`, and where that came from."""

    feature: Feature
    marginal: Marginal
    source: str

    def codes(self, u: np.ndarray) -> np.ndarray:
        """Return the codes at the probabilities `u`."""
        numbers, feature = self.marginal.ppf(u), self.feature
        if isinstance(self.marginal, Levels):
            return self._level_codes[numbers.astype(int)]
        return feature.level_codes(numbers, np, np.nan) if feature.interpolates else numbers

    def points(self, codes: np.ndarray) -> np.ndarray:
        """Invert `codes`. A code that the distribution cannot give has NaN."""
        if isinstance(self.marginal, Levels):
            same = codes[:, None] == self._level_codes
            return np.where(same.any(axis=1), self.marginal.cdf(same.argmax(axis=1)), np.nan)
        numbers, (low, high) = self.feature.values(codes), self.marginal.ends
        slack = 1e-9 * (
            np.abs([low, high]) if self.marginal.logarithmic else np.full(2, high - low)
        )
        slack[np.isinf(slack)] = 0
        inside = (low - slack[0] <= numbers) & (numbers <= high + slack[1])
        return np.where(inside, self.marginal.cdf(numbers), np.nan)

    def values(self, codes: np.ndarray) -> Any:
        """Return the user's values for these codes, clipped so that rounding passes no end."""
        if not isinstance(self.marginal, Levels):
            return self.marginal.values(np.clip(self.feature.values(codes), *self.marginal.ends))
        if self.source != SPACE:
            return self.feature.values(codes)
        return self.marginal.values(np.argmax(codes[:, None] == self._level_codes, axis=1))

    def scaled(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale a numeric input from 0 to 1, on its log if the distribution is logarithmic.

        Return the scaled values, and the derivative of the input with respect to them.
        """
        low, high = self.marginal.ends
        if not self.marginal.logarithmic:
            return (codes - low) / (high - low or np.inf), np.full(len(codes), high - low)
        span = np.log(high / low)
        return np.log(np.maximum(codes / low, 0.1)) / span, codes * span

    @cached_property
    def _level_codes(self) -> np.ndarray:
        return np.array(match_levels(self.marginal.given(), self.feature.known_levels), float)


class Domain:
    """The inputs vary independently: as given, else as in the space, else as in training."""

    def __init__(self, dimensions: list[Dimension]) -> None:
        self.dimensions = dimensions
        # The positions of the numeric inputs, along which f has a gradient.
        self.numeric = np.flatnonzero(
            [dimension.feature.kind == "numeric" for dimension in dimensions]
        )

    @classmethod
    def of(cls, inputs: InputEncoding, bounds: Any = None, distributions: Any = None) -> "Domain":
        given, dimensions = given_marginals(inputs, bounds, distributions), []
        for place, feature in enumerate(inputs.features):
            if place in given:
                dimensions.append(Dimension(feature, given[place], GIVEN))
            elif marginal := inputs.space.get(feature.name):
                dimensions.append(Dimension(feature, marginal, SPACE))
            else:
                marginal = (
                    Levels(feature.levels)
                    if feature.levels
                    else Uniform(feature.lower, feature.upper)
                )
                dimensions.append(Dimension(feature, marginal, TRAINING))
        return cls(dimensions)

    @classmethod
    def for_runs(cls, posterior: Posterior, bounds: Any) -> "Domain":
        """Return the domain of new runs.

        Here bounds and training ranges only limit an input, which stays whole or on its log.
        """
        inputs, dimensions = posterior.inputs, []
        for dimension, codes in zip(
            cls.of(inputs, bounds).dimensions, posterior.codes.T, strict=True
        ):
            if dimension.source != SPACE and isinstance(dimension.marginal, Uniform):
                described = inputs.space.get(dimension.feature.name)
                dimension = replace(
                    dimension,
                    marginal=_between(dimension.feature, dimension.marginal, described, codes),
                )
            dimensions.append(dimension)
        return cls(dimensions).bounded()

    @classmethod
    def as_prior(cls, posterior: Posterior, bounds: Any, distributions: Any) -> "Domain":
        """Return the prior of a calibration.

        An input that nothing describes is uniform, on its log if its runs were.
        """
        dimensions = cls.of(posterior.inputs, bounds, distributions).dimensions
        for place, (dimension, codes) in enumerate(zip(dimensions, posterior.codes.T, strict=True)):
            if dimension.source == TRAINING and isinstance(dimension.marginal, Uniform):
                dimensions[place] = replace(
                    dimension, marginal=_between(dimension.feature, dimension.marginal, None, codes)
                )
        return cls(dimensions)

    def bounded(self) -> "Domain":
        """Return this domain without unbounded tails, so that the cube's faces have codes."""
        return Domain(
            [
                replace(dimension, marginal=dimension.marginal.bounded())
                for dimension in self.dimensions
            ]
        )

    def __str__(self) -> str:
        """What was assumed."""
        parts = []
        for source in (GIVEN, SPACE, TRAINING):
            dimensions = [dimension for dimension in self.dimensions if dimension.source == source]
            plain = [s for s in dimensions if source == TRAINING and not s.marginal.logarithmic]
            described = [f"{s.feature.name} is {s.marginal}" for s in dimensions if s not in plain]
            if len(described) > MAX_DESCRIBED:
                described[MAX_DESCRIBED:] = [f"and {len(described) - MAX_DESCRIBED} more"]
            if described:
                parts.append(f"{source.capitalize()}: {'; '.join(described)}.")
            if plain:
                names = listing(dimension.feature.name for dimension in plain)
                parts.append(f"Uniform over the training range or levels: {names}.")
        return " ".join(["The inputs vary independently.", *parts])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return 2ᵏ ≥ `count` points of a scrambled Sobol sequence in the unit cube."""
        from scipy.stats import qmc

        return qmc.Sobol(len(self.dimensions), rng=rng).random_base2((count - 1).bit_length())

    def check_reach(self, posterior: Posterior) -> str:
        """Warn if the domain goes far beyond the runs, and return the warning or ""."""
        points = self.sample(CHECKED_POINTS, np.random.default_rng(0))
        codes = self.codes(np.clip(points, 1e-9, 1 - 1e-9))
        return Reach(posterior.inputs, posterior.codes).check_sample(codes, "The domain")

    @property
    def never_varied(self) -> np.ndarray:
        """Whether each input varies here, although it had one value in all the runs."""
        return np.array(
            [
                dimension.feature.kind == "constant" and np.ptp(dimension.marginal.ends) > 0
                for dimension in self.dimensions
            ]
        )

    def codes(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([s.codes(u) for s, u in zip(self.dimensions, points.T, strict=True)])

    def points(self, codes: np.ndarray) -> np.ndarray:
        """The points of these rows, with NaN where an input lies outside the domain."""
        return np.column_stack([s.points(c) for s, c in zip(self.dimensions, codes.T, strict=True)])

    def locate(self, codes: np.ndarray) -> np.ndarray:
        """The points of those rows that lie in the domain."""
        points = self.points(codes)
        return points[~np.isnan(points).any(axis=1)]

    def to_frame(self, codes: np.ndarray) -> Any:
        """Rows of the domain in the user's names, units and levels."""
        import pandas as pd

        columns = zip(self.dimensions, codes.T, strict=True)
        return pd.DataFrame(
            {dimension.feature.name: dimension.values(column) for dimension, column in columns}
        )

    def gradients(self, posterior: Posterior, points: np.ndarray) -> np.ndarray:
        """Return the scores' gradients in the scaled inputs: (draws, point, input, component)."""
        codes = self.codes(points)
        widths = np.column_stack([self.dimensions[i].scaled(codes[:, i])[1] for i in self.numeric])
        return posterior.function.gradients(codes, self.numeric) * widths[..., None]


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
