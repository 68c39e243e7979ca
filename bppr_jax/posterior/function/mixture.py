"""The posterior of one component's working response at a point, as a mixture of normals.

Given a draw of the ridges and of the kernel, the GP's value at a point is exactly normal. A draw
without a GP is a normal with no variance, and so is a sample path on a long data set.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. Its *working response* is its standardised value on the scale where the noise is
additive. The *design* is the matrix of standardised inputs and dummies.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from bppr_jax.posterior.function.evaluation import basis_size
from bppr_jax.posterior.function.expansions import (
    ConditionalGP,
    Evaluate,
    Expansion,
    Functions,
    member_moments,
)
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.terms import term_functions


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted set of draws, which are the mixture's members."""

    function: FittedFunction  # of one component, and of the members alone
    draws: np.ndarray  # the members' positions among all the draws
    weights: np.ndarray  # which add up to 1

    @classmethod
    def of(cls, function: FittedFunction, weights: np.ndarray) -> "Mixture":
        """Keep the draws of a one-component function that have weight, in their order."""
        draws = np.flatnonzero(weights)
        return cls(function.take(draws), draws, weights[draws])

    def mean(self, design: Float[Any, "m p"], xp: Any, evaluate: Evaluate) -> Float[Any, " m"]:
        """Return the mixture's mean, without evaluating each member."""
        return self.mean_function(design, xp, evaluate)[0, :]

    def members(self, design: Float[Any, "m p"], xp: Any, evaluate: Evaluate) -> tuple[Any, Any]:
        """Return the members' means and variances, which broadcast to (members, m)."""
        return member_moments(self.member_functions, self.conditional_gp, design, xp, evaluate)

    @property
    def sigma(self) -> np.ndarray:
        """Each member's σ."""
        return np.asarray(self.function.ridges[0].sigma)

    @property
    def has_variance(self) -> bool:
        """Whether a GP is integrated out of some member."""
        gp, index = self.function.gp(0)
        return gp is not None and gp.is_exact and bool(gp.present[index].any())

    @functools.cached_property
    def mean_function(self) -> Functions:
        """The weighted sum of the members, as one function."""
        terms = term_functions(self.function.ridges[0], self.function.width, self.weights)
        gp, index = self.function.gp(0)
        if self.has_variance:
            assert gp is not None
            parts = [(gp.conditional(index, with_variance=False), self.weights)]
        else:
            parts = [
                (part, self.weights[draws])
                for draws, paths in self.function.gp_paths(0)
                for part in paths
            ]
        sums = [Expansion(basis, weights[None] @ by_draw) for (basis, by_draw), weights in parts]
        return terms._replace(expansions=(*terms.expansions, *sums))

    @functools.cached_property
    def member_functions(self) -> tuple[Functions, ...]:
        """The members, without any part that `conditional_gp` holds."""
        if self.has_variance:
            return (term_functions(self.function.ridges[0], self.function.width),)
        # The functions are grouped by kernel. The members are in that order already.
        return tuple(self.function.functions[0])

    @functools.cached_property
    def conditional_gp(self) -> ConditionalGP | None:
        """The GP's exact mean and variance under each member, or None if no member has one."""
        gp, index = self.function.gp(0)
        return gp.conditional(index, with_variance=True) if gp and self.has_variance else None

    def prepare(self, of_members: bool) -> int:
        """Build the members, or only the mean, and return the number of their basis functions."""
        if not of_members:
            return basis_size([self.mean_function])
        gp_size = 0 if self.conditional_gp is None else self.conditional_gp.coefficients.shape[1]
        return basis_size(self.member_functions) + gp_size

    def resampled_members(self, count: int) -> np.ndarray:
        """Return `count` positions of members, in order, each as often as its weight says."""
        levels = (np.arange(count) + 0.5) / count
        return np.searchsorted(np.cumsum(self.weights)[:-1], levels)
