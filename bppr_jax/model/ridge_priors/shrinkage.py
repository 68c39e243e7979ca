"""The shrinkage prior on a ridge's coefficients, with a flat intercept.

A spline's slope is a sum of K cosine patterns along its knots, whose weights are independent
normal variables. Pattern k has sd σ √τ · s · r^k · 3 / (span of the knots), where the scale s and
the roughness r belong to the ridge and are log-uniform.

Slopes are thus bounded a priori, however the projections cluster, and two ridges cannot cancel at
great size. A faint ridge also costs little, so ridges are born and die often and the chains mix.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.knots import spread_knots
from bppr_jax.model.numerics.smallmath import combine, inner
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.ridge_priors.base import RidgePrior


@dataclass(frozen=True, kw_only=True)
class Shrinkage(RidgePrior):
    name = "shrinkage"
    usual_ridges, usual_inputs, flat_terms, padding = 32, 8, 1, 0.0

    log_scales: tuple[float, float] = (-6.0, 0.0)
    log_roughnesses: tuple[float, float] = (-1.5, 0.3)
    # Spans in standard deviations of the inputs. A narrower ridge is steeper, up to a limit.
    usual_span: float = 3.0
    least_span: float = 0.5
    # Quantiles are read from this many rows, the first of a shuffled table,
    knot_rows: int = 128
    # and move this far towards even spacing, so that tied projections still give distinct knots.
    even_share: float = 0.5
    # A natural spline is straight at its end knots, so they lie this share of the span outside.
    margin: float = 0.2
    # The prior on τ ends at this over n, which keeps B'B + I/τ safe to factorise.
    max_signal_to_noise: float = 1e12

    def defaults(self) -> dict[str, Any]:
        return {"max_ridges": 150, "max_inputs": 16, "size_decay": 1.5, "tau_scale": 0.5}

    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        return False

    def knots(self, problem: Problem, u: Array, position: Array, num_basis: int) -> Array:
        spacing = self.knot_rows, self.even_share, self.margin
        return spread_knots(problem, u, position, num_basis, *spacing)

    def scale_block(
        self, ridge: Ridge, knots: Array, width: Array, spline: Array, gram: Array, squares: Array
    ) -> tuple[Array, Array, Array]:
        root = self._root(ridge, knots, spline)
        return root, inner(combine(root, gram), root), jnp.bool_(True)

    def log_scale(self, ridge: Ridge) -> Array:
        return _between(self.log_scales, ridge.scale)

    def added_precision(self, tau: Array) -> Array:
        return 1 / tau

    def shrink(self, tau: Array) -> float:
        return 1.0

    def unexplained(self, problem: Problem, explained: Array, tau: Array) -> float:
        return 0.0

    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """Of |I + τB'B|^(-1/2)."""
        return -0.5 * log_det_change

    def allows(self, root: Array) -> bool:
        return True

    def energy(self, problem: Problem, gram: Array, beta: Array, level: Array) -> Array:
        return beta @ beta

    def max_tau(self, num_rows: Any) -> Any:
        return self.max_signal_to_noise / num_rows

    def _root(self, ridge: Ridge, knots: Array, spline: Array) -> Float[Array, "K K"]:
        """T, such that the coefficients of the columns T · basis are independent N(0, τσ²)."""
        order = np.arange(len(knots) - 2)
        slopes = np.cos(np.pi * order[:, None] * (order + 0.5) / len(order))
        # Each basis function raises the slope by one from its knot on.
        patterns = np.diff(slopes, axis=1, prepend=0.0)
        steepness = self.usual_span / jnp.maximum(knots[-1] - knots[1], self.least_span)
        log_roughness = _between(self.log_roughnesses, ridge.roughness)
        sd = jnp.exp(self.log_scale(ridge) + log_roughness * order)
        # An indicator has one column, which the first pattern passes through unchanged.
        return jnp.where(spline, steepness, order == 0)[:, None] * sd[:, None] * patterns


def _between(bounds: tuple[float, float], place: Array) -> Array:
    return bounds[0] + (bounds[1] - bounds[0]) * place
