"""The prior on the GP's hyperparameters, for a fit that samples them.

The hyperparameters are chosen so that the posterior correlates them little. In particular, the
GP's size is its variance across the design, which stays put when the length scales grow.

σ² is the noise variance, and ρK is the GP's covariance matrix over σ². The kernel is the sum of a
Gaussian and two Matérn components, and its roughness is the first one's length scales over the
others'. A `Problem` holds the data and the prior on the rest of the model.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import Problem


class Hyperparameters(NamedTuple):
    """A kernel, in the coordinates in which it is sampled."""

    log_inverse_length_scales: Float[Any, " p"]
    included: Float[Any, " p"]  # the inclusion indicator of each design column: 1 or 0
    log_roughness: Float[Any, ""]
    log_variance: Float[Any, ""]  # of the GP across the design, over σ²
    # Of the Matérn components' share of that variance, and of Matérn 3/2's share of theirs.
    log_odds: Float[Any, " 2"]


@dataclass(frozen=True, kw_only=True)
class Hyperprior:
    """The prior on `Hyperparameters`. Its fields are constants that a file keeps."""

    name: ClassVar[str] = "kernel_sampler"

    steps: int  # the number of Metropolis steps in each update; see `mcmc/gp/metropolis.py`
    # The log variance is uniform within each of three ranges: where the GP counts as absent, where
    # the data are noisy, and where they have little noise. These are the ranges' four ends,
    log_variance_edges: tuple[float, ...] = (-5.0, -3.0, 4.5, 29.0)
    # and these are the probabilities of the first two.
    prob_absent: float = 0.125
    prob_noisy: float = 0.15
    # The overall inverse length scale is the Euclidean norm of those of the included columns.
    # Its log is normal, with this mean and sd.
    log_overall_scale: tuple[float, float] = (0.0, 1.6)
    # The columns' log inverse length scales are multivariate Student's t around their own mean,
    # with these degrees of freedom and this scale.
    scale_spread: tuple[float, float] = (4.0, 1.0)
    # The probability that a column is included has a beta distribution with these shapes.
    inclusion_shapes: tuple[float, float] = (2.0, 0.7)
    log_roughness: tuple[float, float] = (0.5, 0.7)  # a normal's mean and sd
    log_odds: tuple[float, float] = (-2.0, 4.0)  # likewise
    # A GP that is uncorrelated between neighbouring rows cannot be told from noise. So where the
    # log distance between them, in length scales, exceeds the first of these numbers, the prior
    # falls off like a normal density whose sd is the second.
    resolution: tuple[float, float] = (0.4, 0.25)
    # With a greater trace, I + ρK could not be factorised.
    max_trace: float = 1e15

    def variance(self, problem: Problem, hyperparameters: Hyperparameters) -> Array:
        """Return the GP's variance across the design, over σ². It is zero if the GP is absent."""
        log_variance = hyperparameters.log_variance
        may_vary = problem.prior.max_terms > 0
        is_present = (log_variance > self.log_variance_edges[1]) & may_vary
        return jnp.where(is_present, jnp.exp(log_variance), 0.0)

    def kernel(self, problem: Problem, hyperparameters: Hyperparameters) -> Kernel:
        """Return the kernel that these hyperparameters stand for."""
        unit_kernel = Kernel(
            hyperparameters.included * jnp.exp(hyperparameters.log_inverse_length_scales),
            jnp.exp(hyperparameters.log_roughness),
            jnp.ones(3),
        )
        # Two rows of a standardised design typically differ by √2 in each column. One less the
        # correlation at that distance is a component's variance across the design.
        typical_squared_distance = 2 * jnp.sum(unit_kernel.inverse_length_scales**2)
        unit_variances = 1 - jnp.stack(unit_kernel.components(typical_squared_distance))
        # Below -3 the log odds fall quadratically, so that a component is often negligible.
        log_odds = hyperparameters.log_odds
        matern, matern32 = jax.nn.sigmoid(log_odds - jnp.minimum(log_odds + 3, 0) ** 2)
        shares = jnp.stack([1 - matern, matern * matern32, matern * (1 - matern32)])
        variances = self.variance(problem, hyperparameters) * shares
        return unit_kernel._replace(variances=variances / jnp.maximum(unit_variances, 1e-12))

    def log_density(self, problem: Problem, hyperparameters: Hyperparameters) -> Array:
        """Return the log prior density, up to a constant."""
        allowed = problem.prior.allowed_inputs
        return (
            self._log_density_of_overall_scale(problem, hyperparameters)
            + self._log_density_of_spread(hyperparameters.log_inverse_length_scales, allowed)
            + self._log_probability_of_inclusion(hyperparameters.included, allowed)
            + _log_normal_density(hyperparameters.log_roughness, *self.log_roughness)
            + _log_normal_density(hyperparameters.log_odds, *self.log_odds)
            + self._log_density_of_variance(hyperparameters.log_variance)
        )

    def _log_density_of_overall_scale(
        self, problem: Problem, hyperparameters: Hyperparameters
    ) -> Array:
        """Return the normal prior on the overall scale, with its penalty beyond the resolution."""
        squares = hyperparameters.included * jnp.exp(2 * hyperparameters.log_inverse_length_scales)
        log_overall_scale = jnp.log(jnp.sum(squares)) / 2
        # Among n rows in d dimensions, neighbours are about n^(-1/d) of the design's width apart.
        effective_dimension = jnp.sum(squares) ** 2 / jnp.sum(squares**2)
        log_spacing = -jnp.log(1.0 * problem.data.num_rows) / effective_dimension
        extra_roughness = jnp.maximum(hyperparameters.log_roughness - self.log_roughness[0], 0)
        log_distance = log_overall_scale + extra_roughness + log_spacing
        threshold, sd = self.resolution
        penalty = _log_normal_density(jnp.maximum(log_distance, threshold), threshold, sd)
        return _log_normal_density(log_overall_scale, *self.log_overall_scale) + penalty

    def _log_density_of_spread(self, log_scales: Array, allowed: Array) -> Array:
        """Return the multivariate t density of the log scales' deviations from their mean."""
        freedom, scale = self.scale_spread
        count = jnp.sum(allowed)
        deviations = allowed * (log_scales - jnp.sum(allowed * log_scales) / count)
        return -(freedom + count - 1) / 2 * jnp.log(freedom * scale**2 + jnp.sum(deviations**2))

    def _log_probability_of_inclusion(self, included: Array, allowed: Array) -> Array:
        """Return the beta-binomial probability of this set of columns."""
        a, b = self.inclusion_shapes
        num_included = jnp.sum(included)
        return lax.lgamma(a + num_included) + lax.lgamma(b + jnp.sum(allowed) - num_included)

    def _log_density_of_variance(self, log_variance: Array) -> Array:
        """Return the piecewise uniform density of the log variance."""
        edges = jnp.array(self.log_variance_edges)
        prob_little_noise = 1 - self.prob_absent - self.prob_noisy
        probabilities = jnp.array([self.prob_absent, self.prob_noisy, prob_little_noise])
        in_range = (edges[:-1] < log_variance) & (log_variance <= edges[1:])
        return jnp.log(jnp.sum(in_range * probabilities / jnp.diff(edges)))


def _log_normal_density(values: Array, mean: float, sd: float) -> Array:
    """Return the log density of independent normal values, up to a constant."""
    return -jnp.sum(((values - mean) / sd) ** 2) / 2
