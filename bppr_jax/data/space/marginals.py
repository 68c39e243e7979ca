"""The distribution of one input, as a map between the unit interval and its values.

A marginal works on *numbers*: the input's values or, for levels, their positions in the list.

A *space* is the mapping in which a user declares such a distribution for each input.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.data.warps import is_even_in_log

# Where a distribution must be bounded, an unbounded tail is cut off at this probability.
TAIL = 0.005
TABULATED_SCORES = np.linspace(-6, 6, 1201)


class Marginal(ABC):
    """The distribution of one input."""

    @abstractmethod
    def ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the quantiles at these probabilities. They may be infinite at 0 and at 1."""

    @abstractmethod
    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        """Invert `ppf`. A whole number or a level maps to the middle of its probability."""

    @abstractmethod
    def given(self) -> Any:
        """Return the distribution as a user would write it in a space."""

    @property
    def whole(self) -> bool:
        """Whether its numbers are all whole."""
        return False

    @property
    def logarithmic(self) -> bool:
        """Whether it is closer to uniform on a log scale, as a log-uniform or lognormal one is."""
        return False

    @property
    def ends(self) -> np.ndarray:
        """Its least and its greatest number."""
        return self.ppf(np.array([0.0, 1.0]))

    def bounded(self, tail: float = TAIL) -> "Marginal":
        """Return this distribution with any unbounded tail cut off at the probability `tail`."""
        ends = self.ends
        # On a log scale, a tail towards zero is unbounded too.
        unbounded = np.isinf(ends) | (self.logarithmic & (ends <= 0))
        low, high = np.where(unbounded, [tail, 1 - tail], [0, 1]).tolist()
        return self if (low, high) == (0, 1) else Central(self, low, high)

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """Return what numbers stand for, as a column of a frame."""
        return np.round(numbers).astype(np.int64) if self.whole else numbers


@dataclass(frozen=True)
class Uniform(Marginal):
    lower: float
    upper: float

    def __str__(self) -> str:
        if self.lower == self.upper:
            return f"held at {self.lower:.4g}"
        return f"uniform from {self.lower:.4g} to {self.upper:.4g}"

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return np.where(u < 1, self.lower + (self.upper - self.lower) * u, self.upper)

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        return np.clip((numbers - self.lower) / (self.upper - self.lower or np.inf), 0, 1)

    def given(self) -> tuple[float, float]:
        return self.lower, self.upper


@dataclass(frozen=True)
class Whole(Marginal):
    """The numbers of a rising `range`, all as likely."""

    start: int
    stop: int
    step: int = 1

    def __str__(self) -> str:
        steps = f" in steps of {self.step}" if self.step > 1 else ""
        return f"whole from {self.start} to {self.given()[-1]}{steps}"

    @property
    def whole(self) -> bool:
        return True

    def ppf(self, u: np.ndarray) -> np.ndarray:
        count = len(self.given())
        return self.start + self.step * np.minimum(np.floor(u * count), count - 1)

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        return np.clip(((numbers - self.start) / self.step + 0.5) / len(self.given()), 0, 1)

    def given(self) -> range:
        return range(self.start, self.stop, self.step)


class LevelList(list[Any]):
    """A list that came from a space, and so is not suspected of being meant as a range."""


@dataclass(frozen=True)
class Levels(Marginal):
    """A choice among levels, which are equally likely unless they have `weights`."""

    levels: tuple[Any, ...]
    weights: tuple[float, ...] = ()

    def __str__(self) -> str:
        if len(self.levels) == 1:
            return f"held at {listing(self.levels)}"
        return f"one of {listing(self.levels, 6)}" + (", weighted" if self.weights else "")

    @property
    def _edges(self) -> np.ndarray:
        weights = np.array(self.weights or [1.0] * len(self.levels))
        return np.r_[0, np.cumsum(weights)] / weights.sum()

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges[1:-1], u, side="right").astype(float)

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        edges = self._edges
        return np.interp(numbers, np.arange(len(self.levels)), (edges[:-1] + edges[1:]) / 2)

    def given(self) -> list[Any]:
        return LevelList(self.levels)

    def values(self, numbers: np.ndarray) -> np.ndarray:
        kind = object if isinstance(self.levels[0], str) else None
        return np.array(self.levels, kind)[numbers.astype(int)]


@dataclass(frozen=True)
class Distribution(Marginal):
    """A distribution of `scipy.stats`. A file keeps only its name and its parameters."""

    name: str
    parameters: tuple[tuple[str, float], ...]
    frozen: Any = field(compare=False, repr=False)  # SciPy's frozen distribution

    @classmethod
    def named(cls, name: str, /, **parameters: float) -> "Distribution":
        from scipy import stats

        family = getattr(stats, name, None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"scipy.stats has no distribution {name!r}.")
        known = parameter_names(family)
        shapes = known[: family.numargs]
        if not set(shapes) <= set(parameters) <= set(known):
            needs = f", of which it needs {listing(shapes)}" if shapes else ""
            raise ValueError(
                f"{name} has the parameters {listing(known)}{needs}, but got "
                f"{listing(parameters) or 'none'}."
            )
        ordered = tuple((key, parameters[key]) for key in known if key in parameters)
        frozen = family(*map(parameters.get, shapes), **dict(ordered[len(shapes) :]))
        with np.errstate(all="ignore"):
            if not np.isfinite(frozen.ppf([0.25, 0.75])).all():
                raise ValueError(f"{name} is not defined for the parameters {dict(ordered)}.")
        if isinstance(family, stats.rv_discrete) and parameters.get("loc", 0) % 1:
            raise ValueError(f"{name} counts in whole numbers, so its loc must be one.")
        return cls(name, ordered, frozen)

    def __str__(self) -> str:
        if self.name == "uniform":  # its loc and scale are easily mistaken for its ends
            return "uniform from {:.4g} to {:.4g}".format(*self.ends)
        if self.name == "loguniform":
            return "log-uniform from {:.4g} to {:.4g}".format(*self.ends)
        return f"{self.name}({', '.join(f'{key}={value:.4g}' for key, value in self.parameters)})"

    @property
    def whole(self) -> bool:
        return hasattr(self.frozen.dist, "pmf")

    @cached_property
    def logarithmic(self) -> bool:
        if self.name in ("loguniform", "reciprocal") and not dict(self.parameters).get("loc"):
            return True
        return is_even_in_log(self.ppf(np.linspace(TAIL, 1 - TAIL, 100)))

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return np.clip(self.frozen.ppf(u), *self.frozen.support())

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        return self.frozen.cdf(numbers) - (self.frozen.pmf(numbers) / 2 if self.whole else 0)

    def given(self) -> Any:
        return self.frozen


@dataclass(frozen=True)
class Tabulated(Marginal):
    """A continuous distribution that has no name to be saved by, as a table of its quantiles.

    They lie at evenly spaced normal scores, and are interpolated linearly in the score.
    """

    description: str
    quantiles: tuple[float, ...] = field(repr=False)
    lower: float | None  # the ends of its support, with None for an endless tail
    upper: float | None

    @classmethod
    def of(cls, distribution: Any) -> "Tabulated":
        """Tabulate one of SciPy's newer distributions."""
        from scipy.special import ndtr

        quantiles = np.asarray(distribution.icdf(ndtr(TABULATED_SCORES)), float)
        if not np.isfinite(quantiles).all():
            raise ValueError(f"{distribution} is not defined for its parameters.")
        lower, upper = (float(end) if np.isfinite(end) else None for end in distribution.support())
        description = " ".join(str(distribution).split())
        return cls(description, tuple(np.maximum.accumulate(quantiles).tolist()), lower, upper)

    def __str__(self) -> str:
        return self.description

    @cached_property
    def logarithmic(self) -> bool:
        return is_even_in_log(self.ppf(np.linspace(TAIL, 1 - TAIL, 100)))

    def ppf(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        numbers = np.interp(ndtri(u), TABULATED_SCORES, self.quantiles)
        numbers = np.where(u > 0, numbers, -np.inf if self.lower is None else self.lower)
        return np.where(u < 1, numbers, np.inf if self.upper is None else self.upper)

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(np.interp(numbers, self.quantiles, TABULATED_SCORES, -np.inf, np.inf))

    def given(self) -> "Tabulated":
        return self


@dataclass(frozen=True)
class Central(Marginal):
    """A distribution that is truncated at the probabilities `low` and `high`."""

    inner: Marginal
    low: float
    high: float

    def __str__(self) -> str:
        return "{}, from {:.4g} to {:.4g}".format(self.inner, *self.ends)

    @property
    def whole(self) -> bool:
        return self.inner.whole

    @property
    def logarithmic(self) -> bool:
        return self.inner.logarithmic

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return self.inner.ppf(self.low + (self.high - self.low) * u)

    def cdf(self, numbers: np.ndarray) -> np.ndarray:
        return np.clip((self.inner.cdf(numbers) - self.low) / (self.high - self.low), 0, 1)

    def given(self) -> Any:
        return self.inner.given()


def parameter_names(family: Any) -> list[str]:
    """Return the names of a SciPy distribution's parameters, in the order that it takes them."""
    shapes = [name.strip() for name in family.shapes.split(",")] if family.shapes else []
    is_discrete = hasattr(family, "pmf")
    return [*shapes, "loc"] if is_discrete else [*shapes, "loc", "scale"]
