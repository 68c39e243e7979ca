"""The paper's prior: β ~ N(0, τσ²(B'B)⁻¹), with the intercept among the columns of B.

B is the basis matrix, in which each ridge has a block of columns, and σ² is the noise variance.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.model.numerics.second_forms import inverse_cholesky, short_sum
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge_priors.base import RidgePrior
from bppr_jax.model.ridge_priors.knots import paper_knots


@dataclass(frozen=True, kw_only=True)
class ZellnerSiow(RidgePrior):
    """Zellner's g-prior, with an inverse-gamma prior on g = τ. It ignores scale and roughness."""

    name = "zellner_siow"
    initial_capacity = 12
    min_input_slots = 3
    has_flat_intercept = False
    unused_diagonal = 1.0

    # A state counts as singular, and has prior probability zero, when a column has a variance
    # inflation factor above this, either within its block or among all the blocks.
    max_inflation: float = 1e8

    def defaults(self) -> dict[str, Any]:
        return {}

    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        return len(np.unique(column)) <= num_basis

    def knots(self, problem: Problem, projections: Array, position: Array, num_basis: int) -> Array:
        return paper_knots(problem, projections, position, num_basis)

    def scale_block(
        self,
        scale: Array,
        roughness: Array,
        knots: Array,
        is_spline: Array,
        gram: Array,
        uncentred_squares: Array,
    ) -> tuple[Array, Array, Array]:
        """Make the columns orthonormal, since this prior depends only on their span."""
        num_basis = len(gram)
        is_padding = ~is_spline & (jnp.arange(num_basis) > 0)
        transform, pivots = inverse_cholesky(gram + jnp.diag(is_padding))
        num_regular = short_sum(pivots * self.max_inflation > uncentred_squares)
        return transform, jnp.eye(num_basis), num_regular == num_basis

    def log_scale(self, scale: Array) -> Array:
        return jnp.zeros_like(scale)

    def added_precision(self, tau: Array) -> None:
        return None

    def shrinkage_factor(self, tau: Array) -> Array:
        return tau / (1 + tau)

    def extra_sum_of_squares(self, problem: Problem, explained: Array, tau: Array) -> Array:
        """Return what shrinking the coefficients adds to the least squares residual sum."""
        # The intercept's part is added here, so that a large mean of y causes no cancellation.
        by_intercept = problem.whitened.total_precision * problem.prior.response_mean**2
        return (explained + by_intercept) / (1 + tau)

    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """Return the change in the log of (1 + τ)^(-d/2), where B has d columns."""
        return -0.5 * added_columns * jnp.log1p(tau)

    def allows(self, sqrt_covariance: Array) -> Array:
        """Return whether no column of B is nearly a linear combination of the others."""
        inflation_factors = jnp.sum(sqrt_covariance**2, axis=1)
        return jnp.all(inflation_factors < self.max_inflation)

    def quadratic_form(self, problem: Problem, gram: Array, beta: Array, intercept: Array) -> Array:
        """Return β'B'Bβ, with the intercept's column included."""
        uncentred_intercept = problem.prior.response_mean + intercept
        return beta @ gram @ beta + problem.whitened.total_precision * uncentred_intercept**2

    def max_tau(self, num_rows: Any) -> float:
        return np.inf
