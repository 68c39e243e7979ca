"""The distribution of a fit's inputs, as a map between the unit cube and the inputs' codes.

A *point* of the unit cube holds each input's cumulative probability under its distribution. A
*code* is an input as the fit stores it: a number as it is, and a category as its level's index.

An input's *normal score* is Φ⁻¹ of that probability. A Gaussian copula may correlate these.

The *space* holds the distributions that the user declared for the inputs. The *runs* are the
training rows. The *scores* are the standardised values of y, or of the principal components of
several outputs.
"""

import itertools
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
from bppr_jax.data.space.copula import Correlation, GaussianCopula, to_points, to_scores
from bppr_jax.data.space.marginals import TAIL
from bppr_jax.data.warps import is_even_in_log
from bppr_jax.posterior.analysis.distributions import fixed_marginals, given_marginals
from bppr_jax.posterior.draws import Posterior

# Where an input's distribution came from, in the words that describe a domain.
FIXED, GIVEN, SPACE, TRAINING = "fixed", "as given", "from the space", "from the training rows"
# A description names at most this many inputs from each source.
MAX_DESCRIBED = 12
# The number of points by which a domain is compared with the runs.
CHECKED_POINTS = 1024


@dataclass(frozen=True)
class Dimension:
    """One input, with its marginal distribution and where that came from."""

    feature: Feature
    marginal: Marginal
    source: str

    def codes(self, u: np.ndarray) -> np.ndarray:
        """Return the codes at the probabilities `u`."""
        numbers, feature = self.marginal.ppf(u), self.feature
        if isinstance(self.marginal, Levels):
            return self._level_codes[numbers.astype(int)]
        return feature.level_codes(numbers, np, np.nan) if feature.interpolates else numbers

    def probabilities(self, codes: np.ndarray) -> np.ndarray:
        """Return the cumulative probability of each code, or NaN if it lies outside the domain."""
        if isinstance(self.marginal, Levels):
            is_level = codes[:, None] == self._level_codes
            return np.where(
                is_level.any(axis=1), self.marginal.cdf(is_level.argmax(axis=1)), np.nan
            )
        numbers, (low, high) = self.feature.values(codes), self.marginal.ends
        # Rounding may have taken a value slightly past an end.
        magnitudes = np.abs([low, high]) if self.marginal.logarithmic else np.full(2, high - low)
        slack = 1e-9 * magnitudes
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
        """The code of each level of the marginal, in the marginal's order."""
        return np.array(match_levels(self.marginal.given(), self.feature.known_levels), float)


class Domain:
    """The joint distribution of a fit's inputs: a marginal for each, and a Gaussian copula."""

    def __init__(self, dimensions: list[Dimension], copula: GaussianCopula | None = None) -> None:
        self.dimensions = dimensions
        self.copula = copula or GaussianCopula.of(len(dimensions), ())
        # The positions of the numeric inputs, along which f has a gradient.
        self.numeric = np.flatnonzero(
            [dimension.feature.kind == "numeric" for dimension in dimensions]
        )

    @classmethod
    def of(
        cls, inputs: InputEncoding, bounds: Any = None, distributions: Any = None, at: Any = None
    ) -> "Domain":
        """Give each input the caller's distribution, else the space's, else its training range.

        The space's correlations hold whichever marginal an input has. `at` then fixes some inputs.
        """
        given, dimensions = given_marginals(inputs, bounds, distributions), []
        for column, feature in enumerate(inputs.features):
            if column in given:
                dimensions.append(Dimension(feature, given[column], GIVEN))
            elif marginal := inputs.space.get(feature.name):
                dimensions.append(Dimension(feature, marginal, SPACE))
            else:
                marginal = (
                    Levels(feature.levels)
                    if feature.levels
                    else Uniform(feature.lower, feature.upper)
                )
                dimensions.append(Dimension(feature, marginal, TRAINING))
        correlations = [
            Correlation(inputs.index(name), inputs.index(other), value)
            for (name, other), value in inputs.space.correlation.items()
        ]
        domain = cls(dimensions, GaussianCopula.of(len(dimensions), correlations))
        for column, marginal in fixed_marginals(inputs, at).items():
            domain = domain._fixing(column, marginal)
        return domain

    @classmethod
    def for_runs(
        cls,
        posterior: Posterior,
        bounds: Any,
        distributions: Any = None,
        at: Any = None,
        tail: float = TAIL,
    ) -> "Domain":
        """Return the domain from which new runs are chosen, with its tails cut off at `tail`.

        Here bounds and training ranges only limit an input. One that takes whole numbers, or is
        spread evenly on a log scale, stays so.
        """
        inputs, dimensions = posterior.inputs, []
        domain = cls.of(inputs, bounds, distributions, at)
        for dimension, codes in zip(domain.dimensions, posterior.codes.T, strict=True):
            if dimension.source != SPACE and isinstance(dimension.marginal, Uniform):
                described = inputs.space.get(dimension.feature.name)
                dimension = replace(
                    dimension,
                    marginal=_marginal_between(
                        dimension.feature, dimension.marginal, described, codes
                    ),
                )
            dimensions.append(dimension)
        return cls(dimensions, domain.copula).bounded(tail)

    @classmethod
    def as_prior(cls, posterior: Posterior, bounds: Any, distributions: Any) -> "Domain":
        """Return the prior of a calibration.

        An input that nothing describes is uniform, on its log if its runs were.
        """
        domain = cls.of(posterior.inputs, bounds, distributions)
        dimensions = list(domain.dimensions)
        for column, (dimension, codes) in enumerate(
            zip(dimensions, posterior.codes.T, strict=True)
        ):
            if dimension.source == TRAINING and isinstance(dimension.marginal, Uniform):
                dimensions[column] = replace(
                    dimension,
                    marginal=_marginal_between(dimension.feature, dimension.marginal, None, codes),
                )
        return cls(dimensions, domain.copula)

    def bounded(self, tail: float = TAIL) -> "Domain":
        """Return this domain without unbounded tails, so that the cube's faces have codes."""
        dimensions = [
            replace(dimension, marginal=dimension.marginal.bounded(tail))
            for dimension in self.dimensions
        ]
        return Domain(dimensions, self.copula)

    def marginal(self, columns: np.ndarray) -> "Domain":
        """Return the distribution of the inputs at these positions alone."""
        dimensions = [self.dimensions[column] for column in columns]
        return Domain(dimensions, self.copula.marginal(columns))

    def _fixing(self, column: int, held: Marginal) -> "Domain":
        """Hold an input at one value, and condition on it any inputs that it is correlated with."""
        dimensions, copula = list(self.dimensions), self.copula
        free = dimensions[column]
        dimensions[column] = Dimension(free.feature, held, FIXED)
        if column in copula.correlated:
            probability = free.marginal.cdf(held.ends[:1])[0]
            if not 0 < probability < 1:
                raise ValueError(
                    f"at fixes {free.feature.name!r} at {held.ends[0]:.4g}, which is not inside "
                    f"its distribution, {free.marginal}. It is correlated with other inputs, whose "
                    "distribution is then undefined. Choose a value inside."
                )
            copula = copula.given(column, float(to_scores(probability)))
        return Domain(dimensions, copula)

    def __str__(self) -> str:
        """Describe the assumed distributions, grouped by where they came from."""
        sentences = [self._describe_dependence()]
        for source in (FIXED, GIVEN, SPACE, TRAINING):
            described, uniform = [], []
            for dimension in self.dimensions:
                if dimension.source != source:
                    continue
                if source == TRAINING and not dimension.marginal.logarithmic:
                    uniform.append(dimension.feature.name)
                else:
                    described.append(f"{dimension.feature.name} is {dimension.marginal}")
            if described:
                sentences.append(f"{source.capitalize()}: {_first_few(described)}.")
            if uniform:
                sentences.append(f"Uniform over the training range or levels: {listing(uniform)}.")
        return " ".join(sentences)

    def _describe_dependence(self) -> str:
        """Say which inputs are correlated, and which are conditioned on fixed ones."""
        names = [dimension.feature.name for dimension in self.dimensions]
        covariance, correlated = self.copula.covariance, self.copula.correlated
        sds = np.sqrt(np.diag(covariance))
        pairs = [
            f"{names[i]} with {names[j]} at {covariance[i, j] / (sds[i] * sds[j]):.3g}"
            for i, j in itertools.combinations(correlated, 2)
            if covariance[i, j]
        ]
        sentence = "The inputs vary independently."
        if pairs:
            sentence = f"A Gaussian copula correlates {_first_few(pairs)}."
        if conditioned := [names[column] for column in correlated if sds[column] < 1]:
            sentence += f" Conditional on the fixed inputs: {listing(conditioned)}."
        return sentence

    @property
    def varying(self) -> np.ndarray:
        """The positions of the inputs that take more than one value."""
        return np.flatnonzero(
            [np.ptp(dimension.marginal.ends) > 0 for dimension in self.dimensions]
        )

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return 2ᵏ ≥ `count` points that follow the copula, from a scrambled Sobol sequence."""
        return self.copula.correlate(sobol_points(len(self.dimensions), count, rng))

    def confine(self, points: np.ndarray) -> np.ndarray:
        """Move points off any combination of correlated inputs that lies in a tail beyond TAIL."""
        return self.copula.confine(points, -float(to_scores(np.array(TAIL))))

    def codes_at_scores(self, normal_scores: np.ndarray) -> np.ndarray:
        """Return the codes (m, input) at these normal scores."""
        return self.codes(to_points(normal_scores))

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
        """Return the codes (m, input) at points of the unit cube."""
        columns = zip(self.dimensions, points.T, strict=True)
        return np.column_stack([dimension.codes(u) for dimension, u in columns])

    def points(self, codes: np.ndarray) -> np.ndarray:
        """Return the points of these rows, with NaN where an input lies outside the domain."""
        columns = zip(self.dimensions, codes.T, strict=True)
        return np.column_stack([dimension.probabilities(column) for dimension, column in columns])

    def locate(self, codes: np.ndarray) -> np.ndarray:
        """Return the points of those rows that lie in the domain."""
        points = self.points(codes)
        return points[~np.isnan(points).any(axis=1)]

    def to_frame(self, codes: np.ndarray) -> Any:
        """Return rows of the domain as a frame, in the user's names, units and levels."""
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


def sobol_points(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return 2ᵏ ≥ `count` points of a scrambled Sobol sequence in `size` dimensions."""
    from scipy.stats import qmc

    return qmc.Sobol(size, rng=rng).random_base2((count - 1).bit_length())


def _first_few(phrases: list[str]) -> str:
    """Join at most MAX_DESCRIBED phrases, and count the rest."""
    rest = [f"and {len(phrases) - MAX_DESCRIBED} more"] if len(phrases) > MAX_DESCRIBED else []
    return "; ".join(phrases[:MAX_DESCRIBED] + rest)


def _marginal_between(
    feature: Feature, ends: Uniform, described: Marginal | None, codes: np.ndarray
) -> Marginal:
    """Return a distribution between `ends` that keeps an input whole, or on a log scale.

    `described` is the input's distribution in the space, if it has one. Otherwise its training
    `codes` decide the scale.
    """
    lower, upper = ends.given()
    if described and described.whole:
        start, step = (described.start, described.step) if isinstance(described, Whole) else (0, 1)
        first = start + step * math.ceil((lower - start) / step)
        if first > upper:
            raise ValueError(
                f"The bounds of {feature.name!r} hold none of its values: it is {described}."
            )
        return Whole(first, math.floor(upper) + 1, step)
    is_logarithmic = (
        described.logarithmic if described else feature.logarithmic or is_even_in_log(codes)
    )
    if is_logarithmic and 0 < lower < upper:
        return Distribution.named("loguniform", a=lower, b=upper)
    return ends
