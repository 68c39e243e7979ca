"""Relations among the inputs that hold in every run, such as fractions that sum to 1.

The runs say nothing of f away from such a relation, even within every input's own range.

Such a relation is a *tie*, and the *runs* are the training rows. *Codes* are rows of inputs, with
categories as level indices, and the *design* is their matrix of standardised numbers and dummies.
Here a *term* is a design column, or the product of two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.scaling import center_and_scale

# A combination of standardised terms is a tie if its sd is below this share of the least that
# independent terms would give. Quadratic terms are correlated by nature, so they need more proof.
LINEAR_TOLERANCE, QUADRATIC_TOLERANCE = 0.15, 2e-3
# A row breaks a tie if it is further from it than MARGIN times the furthest run, and than
# LEAST_DISTANCE, which is in sds of the terms.
MARGIN, LEAST_DISTANCE = 3.0, 0.1
# The search takes time in proportion to the square of the number of terms.
MAX_LINEAR_TERMS, MAX_QUADRATIC_INPUTS = 500, 20
# Any p + 1 runs lie on a plane in p + 1 dimensions, so a tie needs this many more runs than terms.
SPARE_RUNS = 3

# From codes (rows, features) to terms (rows, terms).
Expansion = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Ties:
    """Combinations of some terms of the inputs that are nearly constant over the runs."""

    expand: Expansion
    center: np.ndarray  # (terms,)
    coefficients: np.ndarray  # (terms, ties)
    limits: np.ndarray  # (ties,): the greatest distance that does not break each tie
    involved: np.ndarray  # (ties, features): whether each input takes part

    def broken(self, codes: np.ndarray) -> np.ndarray:
        """Return (rows, ties): whether each row breaks each tie. A missing value breaks none."""
        with np.errstate(over="ignore", invalid="ignore"):
            distances = np.abs((self.expand(codes) - self.center) @ self.coefficients)
        return distances > self.limits


def find_ties(inputs: InputEncoding, codes: np.ndarray) -> Ties | None:
    """Return the simplest kind of tie that the runs have.

    That is linear in the inputs, or linear on the scales on which the model sees them, or
    quadratic there. The last covers an input that is the product or the ratio of two others.
    """
    codes = codes[~np.isnan(codes).any(axis=1)]
    num_terms = len(inputs.terms)
    if not 2 <= num_terms <= min(MAX_LINEAR_TERMS, len(codes) - SPARE_RUNS):
        return None
    uses = np.eye(len(inputs.features), dtype=bool)[inputs.column_feature]
    expansions: list[Expansion] = [partial(_unwarped_design, inputs)]
    if any(term.warp for term in inputs.terms):
        expansions.append(partial(_design, inputs))
    for expand in expansions:
        if ties := _constant_combinations(expand, codes, uses, LINEAR_TOLERANCE):
            return ties
    return _quadratic_ties(inputs, codes, uses)


def _quadratic_ties(inputs: InputEncoding, codes: np.ndarray, uses: np.ndarray) -> Ties | None:
    """Return any ties among the numeric design columns, their squares and their products."""
    numeric = np.flatnonzero(~inputs.is_dummy)
    if not 2 <= len(numeric) <= MAX_QUADRATIC_INPUTS:
        return None
    first, second = np.triu_indices(len(numeric))

    def expand(codes: np.ndarray) -> np.ndarray:
        columns = inputs.design(codes)[:, numeric]
        return np.hstack([columns, columns[:, first] * columns[:, second]])

    uses = uses[numeric]
    uses = np.vstack([uses, uses[first] | uses[second]])
    if len(codes) < len(uses) + 2 * SPARE_RUNS:
        return None
    ties = _constant_combinations(expand, codes, uses, QUADRATIC_TOLERANCE)
    if ties is None:
        return None
    # A few runs, each with many rows, lie on a quadric whatever they are.
    tied = ties.involved.any(axis=0)
    num_terms = np.count_nonzero(~uses[:, ~tied].any(axis=1))
    has_enough_runs = len(np.unique(codes[:, tied], axis=0)) >= num_terms + 2 * SPARE_RUNS
    return ties if has_enough_runs and tied.sum() > 1 else None


def _design(inputs: InputEncoding, codes: np.ndarray) -> np.ndarray:
    """Return the design, with NaN for a missing value instead of what is imputed."""
    return np.where(np.isnan(codes[:, inputs.column_feature]), np.nan, inputs.design(codes))


def _unwarped_design(inputs: InputEncoding, codes: np.ndarray) -> np.ndarray:
    """Return the design with numeric inputs in their own units, before any log or warp."""
    return np.where(inputs.is_dummy, _design(inputs, codes), codes[:, inputs.column_feature])


def _constant_combinations(
    expand: Expansion, codes: np.ndarray, uses: np.ndarray, tolerance: float
) -> Ties | None:
    """Return the ties among the least principal components of the standardised terms, if any.

    `uses` (terms, features) says which inputs each term depends on.
    """
    terms = expand(codes)
    center, sd = center_and_scale(terms)
    varies = sd > 0
    if varies.sum() < 2:
        return None
    standardised = (terms[:, varies] - center[varies]) / sd[varies]
    variances, vectors = np.linalg.eigh(standardised.T @ standardised / len(codes))
    # The lower edge of the Marchenko–Pastur distribution.
    least_by_chance = 1 - np.sqrt((varies.sum() + 1) / len(codes))
    vectors = vectors[:, variances < (tolerance * least_by_chance) ** 2]
    if not vectors.size:
        return None
    limits = np.maximum(MARGIN * np.abs(standardised @ vectors).max(axis=0), LEAST_DISTANCE)
    coefficients = np.zeros((len(sd), vectors.shape[1]))
    coefficients[varies] = vectors / sd[varies, None]
    involved = (np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=0)).T @ uses[varies]
    return Ties(expand, center, coefficients, limits, involved)
