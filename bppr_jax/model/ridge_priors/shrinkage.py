"""The shrinkage prior on a term's coefficients, with a flat prior on the intercept.

A spline's slope is a sum of K cosine patterns along its knots, whose weights are independent
normal variables. Pattern k has sd σ √τ · s · r^k · 3 / (span of the knots), where the scale s and
the roughness r belong to the ridge and are log-uniform.

Slopes are thus bounded a priori, however the projections cluster, and two large ridges cannot
cancel each other. A ridge of small scale also costs little in marginal likelihood, so ridges are
born and die often and the chains mix.

σ² is the noise variance, τ is a variance factor that all the terms share, and B is the basis matrix
with coefficients β. A term's `scale` and `roughness` are the positions, from 0 to 1, of log s and
log r in their ranges.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.second_forms import combine_rows
from bppr_jax.model.numerics.small_matrices import inner_products
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge_priors.base import RidgePrior
from bppr_jax.model.ridge_priors.knots import spread_knots


@dataclass(frozen=True, kw_only=True)
class Shrinkage(RidgePrior):
    """The prior of every preset but "paper". The columns are scaled so that β ~ N(0, τσ²I)."""

    name = "shrinkage"
    initial_capacity = 32
    min_input_slots = 8
    has_flat_intercept = True
    unused_diagonal = 0.0

    log_scales: tuple[float, float] = (-6.0, 0.0)  # the range of log s
    log_roughnesses: tuple[float, float] = (-1.5, 0.3)  # the range of log r
    # Spans of the knots, in standard deviations of the inputs. A ridge that is narrower than usual
    # may be steeper in proportion, but no steeper than one of the least span.
    usual_span: float = 3.0
    least_span: float = 0.5
    # The quantiles for the knots are computed from this many of the shuffled rows.
    knot_rows: int = 128
    # Knots move this far towards even spacing, so that tied projections still give distinct knots.
    even_share: float = 0.5
    # A natural spline is straight at its end knots, so they lie outside by this share of the span.
    margin: float = 0.2
    # The prior on τ is truncated at this value over n, which keeps B'B + I/τ safe to factorise.
    max_signal_to_noise: float = 1e12

    def defaults(self) -> dict[str, Any]:
        return {"max_ridges": 150, "max_inputs": 16, "size_decay": 1.5, "tau_scale": 0.5}

    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        return False

    def knots(self, problem: Problem, projections: Array, position: Array, num_basis: int) -> Array:
        return spread_knots(
            problem, projections, position, num_basis, self.knot_rows, self.even_share, self.margin
        )

    def scale_block(
        self,
        scale: Array,
        roughness: Array,
        knots: Array,
        is_spline: Array,
        gram: Array,
        uncentred_squares: Array,
    ) -> tuple[Array, Array, Array]:
        transform = self._transform(scale, roughness, knots, is_spline)
        column_gram = inner_products(combine_rows(transform, gram), transform)
        return transform, column_gram, jnp.bool_(True)

    def log_scale(self, scale: Array) -> Array:
        return _between(self.log_scales, scale)

    def added_precision(self, tau: Array) -> Array:
        return 1 / tau

    def shrinkage_factor(self, tau: Array) -> float:
        return 1.0

    def extra_sum_of_squares(self, problem: Problem, explained: Array, tau: Array) -> float:
        return 0.0

    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """Return the change in the log of |I + τB'B|^(-1/2)."""
        return -0.5 * log_det_change

    def allows(self, sqrt_covariance: Array) -> bool:
        return True

    def quadratic_form(self, problem: Problem, gram: Array, beta: Array, intercept: Array) -> Array:
        return beta @ beta

    def max_tau(self, num_rows: Any) -> Any:
        return self.max_signal_to_noise / num_rows

    def _transform(
        self, scale: Array, roughness: Array, knots: Array, is_spline: Array
    ) -> Float[Array, "K K"]:
        """Return T, such that the columns T · basis have independent N(0, τσ²) coefficients."""
        frequency = np.arange(len(knots) - 2)
        slopes = np.cos(np.pi * frequency[:, None] * (frequency + 0.5) / len(frequency))
        # Each basis function raises the slope by one from its knot on.
        patterns = np.diff(slopes, axis=1, prepend=0.0)
        steepness = self.usual_span / jnp.maximum(knots[-1] - knots[1], self.least_span)
        log_roughness = _between(self.log_roughnesses, roughness)
        sd = jnp.exp(self.log_scale(scale) + log_roughness * frequency)
        # A term that is no spline has one column, which the first pattern leaves unchanged.
        return jnp.where(is_spline, steepness, frequency == 0)[:, None] * sd[:, None] * patterns


def _between(bounds: tuple[float, float], fraction: Array) -> Array:
    """Return the value that lies this fraction of the way from the first bound to the second."""
    return bounds[0] + (bounds[1] - bounds[0]) * fraction
