"""Dependence among inputs, as a Gaussian copula.

An input's *normal score* is Φ⁻¹ of its cumulative probability, so it is standard normal whatever
the input's own distribution. Under a Gaussian copula the scores are jointly normal. A *point* of
the unit cube holds each input's cumulative probability.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.data.space.marginals import Levels, Marginal

# Beyond this normal score, a cumulative probability is too close to 1 for a float to hold it well.
MAX_SCORE = 7.0
# A correlation matrix counts as positive definite if its eigenvalues are above this.
MIN_EIGENVALUE = 1e-10
MAX_NAMED_PAIRS = 12


class Correlation(NamedTuple):
    """The correlation of two inputs' normal scores. The inputs go by position, the lower first."""

    first: int
    second: int
    value: float


@dataclass(frozen=True, eq=False)
class GaussianCopula:
    """The joint normal distribution of the inputs' normal scores.

    The mean is zero and the covariance is a correlation matrix, until some scores are given.
    """

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, size: int, correlations: Sequence[Correlation]) -> "GaussianCopula":
        """Return the copula of `size` inputs, in which any other pair is uncorrelated."""
        matrix = np.eye(size)
        for first, second, value in correlations:
            matrix[first, second] = matrix[second, first] = value
        return cls(np.zeros(size), matrix)

    @property
    def correlated(self) -> np.ndarray:
        """The positions of the inputs whose scores are not independent standard normals."""
        differs = self.covariance != np.eye(len(self.mean))
        return np.flatnonzero(differs.any(axis=0))

    def marginal(self, kept: np.ndarray) -> "GaussianCopula":
        """Return the copula of the inputs at these positions alone."""
        return GaussianCopula(self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def given(self, position: int, score: float) -> "GaussianCopula":
        """Condition on one input's score. That input becomes independent of the others."""
        slopes = self.covariance[position] / self.covariance[position, position]
        mean = self.mean + slopes * (score - self.mean[position])
        covariance = self.covariance - np.outer(slopes, self.covariance[position])
        covariance[position, :] = covariance[:, position] = 0.0
        mean[position], covariance[position, position] = 0.0, 1.0
        return GaussianCopula(mean, covariance)

    def scores(self, normals: np.ndarray) -> np.ndarray:
        """Turn independent standard normals (m, input) into normal scores."""
        scores, correlated = normals.copy(), self.correlated
        cholesky = np.linalg.cholesky(self.marginal(correlated).covariance)
        scores[:, correlated] = self.mean[correlated] + normals[:, correlated] @ cholesky.T
        return scores

    def correlate(self, uniform_points: np.ndarray) -> np.ndarray:
        """Turn points that are uniform in the unit cube into points that follow the copula."""
        points, correlated = uniform_points.copy(), self.correlated
        scores = self.scores(to_scores(uniform_points))
        points[:, correlated] = to_points(scores[:, correlated])
        return points

    def confine(self, points: np.ndarray, max_score: float) -> np.ndarray:
        """Pull points towards the centre if their combination of correlated inputs is improbable.

        Afterwards no input lies over `max_score` sds from its mean given the other inputs. A
        score beyond `max_score` counts as `max_score`, so that a point can stay on a face.
        """
        if not len(correlated := self.correlated):
            return points
        mean, covariance = self.mean[correlated], self.marginal(correlated).covariance
        deviations = np.clip(to_scores(points[:, correlated]), -max_score, max_score) - mean
        precision = np.linalg.inv(covariance)
        conditional_scores = deviations @ precision / np.sqrt(np.diag(precision))
        excess = np.abs(conditional_scores).max(axis=1, keepdims=True) / max_score
        pulled_in = to_points(mean + deviations / np.maximum(excess, 1))
        confined = points.copy()
        confined[:, correlated] = np.where(excess > 1, pulled_in, points[:, correlated])
        return confined


def to_scores(points: np.ndarray) -> np.ndarray:
    """Return the normal scores of cumulative probabilities. They are finite even at 0 and 1."""
    from scipy.special import ndtri

    return np.clip(ndtri(points), -MAX_SCORE, MAX_SCORE)


def to_points(scores: np.ndarray) -> np.ndarray:
    """Return the cumulative probabilities of normal scores. They are never 0 or 1."""
    from scipy.special import ndtr

    return ndtr(np.clip(scores, -MAX_SCORE, MAX_SCORE))


def read_correlations(
    given: Any, names: Sequence[Any], marginals: Sequence[Marginal]
) -> tuple[Correlation, ...]:
    """Check a mapping from pairs of inputs to correlations, and return those that are not zero."""
    if not isinstance(given, Mapping):
        raise TypeError(
            "correlation must map pairs of inputs to numbers, such as {('load', 'span'): 0.6}, "
            f"not {type(given).__name__}."
        )
    values: dict[tuple[int, int], float] = {}
    for pair, value in given.items():
        positions = _read_pair(pair, names, marginals)
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1:
            raise ValueError(
                f"The correlation of {pair!r} must be a number above -1 and below 1, not {value!r}."
            )
        if values.setdefault(positions, float(value)) != value:
            raise ValueError(f"The correlation of {pair!r} is given twice, with different values.")
    correlations = tuple(
        Correlation(*pair, values[pair]) for pair in sorted(values) if values[pair]
    )
    if correlations:
        _require_positive_definite(GaussianCopula.of(len(names), correlations), names)
    return correlations


def _read_pair(pair: Any, names: Sequence[Any], marginals: Sequence[Marginal]) -> tuple[int, int]:
    """Return the positions of a pair of inputs, the lower first."""
    if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"A correlation belongs to a pair of different inputs, not to {pair!r}.")
    for name in pair:
        if name not in names:
            raise ValueError(
                f"The correlation of {pair!r} names {name!r}, which is not in the space. Its "
                f"inputs are {listing(names)}."
            )
        if isinstance(marginals[names.index(name)], Levels):
            raise ValueError(
                f"{name!r} has levels, which have no order, so it cannot be correlated. Only "
                "ranges, whole numbers and distributions can."
            )
    first, second = sorted(map(names.index, pair))
    return first, second


def _require_positive_definite(copula: GaussianCopula, names: Sequence[Any]) -> None:
    """Refuse correlations that contradict each other, and name a smallest set that does."""

    def is_impossible(positions: np.ndarray) -> bool:
        return bool(np.linalg.eigvalsh(copula.marginal(positions).covariance)[0] < MIN_EIGENVALUE)

    culprits = copula.correlated
    if not is_impossible(culprits):
        return
    for position in copula.correlated:
        if is_impossible(others := culprits[culprits != position]):
            culprits = others
    pairs = list(itertools.combinations(culprits, 2))
    given = [
        f"{names[first]!r} with {names[second]!r} at {copula.covariance[first, second]:g}"
        for first, second in pairs
        if copula.covariance[first, second]
    ]
    reminder = " A pair that is not listed has a correlation of 0." * (len(given) < len(pairs))
    if len(given) > MAX_NAMED_PAIRS:
        given[MAX_NAMED_PAIRS:] = [f"and {len(given) - MAX_NAMED_PAIRS} more"]
    raise ValueError(
        "The correlation matrix is not positive definite, since these cannot all hold: "
        f"{'; '.join(given)}.{reminder} Check their signs, or make them weaker."
    )
