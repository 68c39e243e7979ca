"""The paper's prior: β ~ N(0, τσ²(B'B)⁻¹), with the intercept among the columns of B."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.model.knots import paper_knots
from bppr_jax.model.numerics.lockstep import total
from bppr_jax.model.numerics.smallmath import whiten
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.ridge_priors.base import RidgePrior


@dataclass(frozen=True, kw_only=True)
class ZellnerSiow(RidgePrior):
    name = "zellner_siow"
    usual_ridges, usual_inputs, flat_terms, padding = 12, 3, 0, 1.0

    # A state is singular, and has prior probability zero, when a column has a variance inflation
    # factor above this, within its block or among all the blocks.
    max_inflation: float = 1e8

    def defaults(self) -> dict[str, Any]:
        return {}

    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        return len(np.unique(column)) <= num_basis

    def knots(self, problem: Problem, u: Array, position: Array, num_basis: int) -> Array:
        return paper_knots(problem, u, position, num_basis)

    def scale_block(
        self, ridge: Ridge, knots: Array, width: Array, spline: Array, gram: Array, squares: Array
    ) -> tuple[Array, Array, Array]:
        """The prior depends on a block's span alone, so take orthonormal columns."""
        transform, pivots = whiten(gram + jnp.diag(jnp.arange(len(gram)) >= width))
        valid = total(pivots * self.max_inflation > squares) == len(gram)
        return transform, jnp.eye(len(gram)), valid

    def log_scale(self, ridge: Ridge) -> Array:
        return jnp.zeros_like(ridge.scale)

    def added_precision(self, tau: Array) -> None:
        return None

    def shrink(self, tau: Array) -> Array:
        return tau / (1 + tau)

    def unexplained(self, problem: Problem, explained: Array, tau: Array) -> Array:
        """Written so that a large mean of y cancels nothing."""
        return (explained + problem.mass * problem.origin**2) / (1 + tau)

    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """Of (1 + τ)^(-d/2)."""
        return -0.5 * added_columns * jnp.log1p(tau)

    def allows(self, root: Array) -> Array:
        return jnp.all(jnp.sum(root**2, axis=1) < self.max_inflation)

    def energy(self, problem: Problem, gram: Array, beta: Array, level: Array) -> Array:
        return beta @ gram @ beta + problem.mass * (problem.origin + level) ** 2

    def max_tau(self, num_rows: Any) -> float:
        return np.inf
