"""The prior on the GP's hyperparameters, whether they are sampled or optimised.

The hyperparameters are chosen so that the posterior correlates them little. In particular, the
GP's size is its variance across the design, which stays put when the length scales grow.

σ² is the noise variance, and ρK is the GP's covariance matrix over σ². The kernel is the sum of a
Gaussian and two Matérn components, and its roughness is the first one's length scales over the
others'. `PriorArrays` hold the prior on the rest of the model, and say which columns are allowed.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import PriorArrays

# An optimised kernel goes into approximate solvers too, which need a smaller trace than this one.
MAX_OPTIMISED_TRACE = 1e13


class Hyperparameters(NamedTuple):
    """A kernel, in the coordinates in which it is sampled."""

    log_inverse_length_scales: Float[Any, " p"]
    included: Float[Any, " p"]  # the inclusion indicator of each design column: 1 or 0
    log_roughness: Float[Any, ""]
    log_variance: Float[Any, ""]  # of the GP across the design, over σ²
    # Of the Matérn components' share of that variance, and of Matérn 3/2's share of theirs.
    log_odds: Float[Any, " 2"]
    # The others are standard normal a priori. The `Hyperprior` scales them to give the kernel's.
    projections: Float[Any, "p m"]
    projection_sizes: Float[Any, " m"]
    warps: Float[Any, " p"]
    amplitude_slopes: Float[Any, " p"]
    amplitude_size: Float[Any, ""]

    @property
    def is_plain(self) -> Array:
        """Return whether the kernel has no projections, no warps and a constant amplitude."""
        return ~(jnp.any(self.projections) | jnp.any(self.warps) | jnp.any(self.amplitude_slopes))


@dataclass(frozen=True, kw_only=True)
class Hyperprior:
    """The prior on `Hyperparameters`. Its fields are constants that a file keeps."""

    name: ClassVar[str] = "kernel_sampler"

    steps: int  # the number of Metropolis steps in each update; see `mcmc/gp/metropolis.py`
    leapfrog_steps: int  # those of its one Hamiltonian trajectory, if it has one
    # The log variance is uniform within each of three ranges: where the GP counts as absent, where
    # the data are noisy, and where they have little noise. These are the ranges' four ends,
    log_variance_edges: tuple[float, ...] = (-5.0, -3.0, 4.5, 29.0)
    # and these are the probabilities of the first two.
    prob_absent: float = 0.125
    prob_noisy: float = 0.15
    # The overall inverse length scale is the Euclidean norm of those of the included columns.
    # Its log is normal, with this mean and sd.
    log_overall_scale: tuple[float, float] = (-0.7, 1.6)
    # The columns' log inverse length scales are multivariate Student's t around their own mean,
    # with these degrees of freedom and this scale.
    scale_spread: tuple[float, float] = (4.0, 1.0)
    # The probability that a column is included has a beta distribution with these shapes.
    inclusion_shapes: tuple[float, float] = (2.0, 0.7)
    log_roughness: tuple[float, float] = (0.5, 0.7)  # a normal's mean and sd
    log_odds: tuple[float, float] = (-2.0, 4.0)  # likewise
    # An entry of a projection is normal. Its sd is the projection's size over √p, times the
    # column's inverse length scale over their root mean square. The log size is normal too.
    num_projections: int = 2
    log_projection_size: tuple[float, float] = (-1.0, 1.0)
    warp_sd: float = 0.5  # of each column's warp
    # The slopes of the log amplitude are normal, with a common sd over √p. That sd is log-normal,
    # with this median and this sd of its log.
    amplitude_size: tuple[float, float] = (0.4, 0.5)
    # A GP that is uncorrelated between neighbouring rows cannot be told from noise. So where the
    # log distance between them, in length scales, exceeds the first of these numbers, the prior
    # falls off like a normal density whose sd is the second.
    resolution: tuple[float, float] = (0.9, 0.4)
    # With a greater trace, I + ρK could not be factorised.
    max_trace: float = 1e15

    def plain(self, included: Any, log_scale: Any, log_variance: Any, xp: Any) -> Hyperparameters:
        """Return a plain kernel with equal length scales, whose overall inverse has this log."""
        zeros = xp.zeros(len(included))
        return Hyperparameters(
            log_inverse_length_scales=zeros + log_scale - xp.log(xp.maximum(included.sum(), 1)) / 2,
            included=included,
            log_roughness=xp.full((), self.log_roughness[0]),
            log_variance=xp.zeros(()) + log_variance,
            log_odds=xp.asarray([-1.0, -1.0]),
            projections=xp.zeros((len(included), self.num_projections)),
            projection_sizes=xp.zeros(self.num_projections),
            warps=zeros,
            amplitude_slopes=zeros,
            amplitude_size=xp.zeros(()),
        )

    def variance(self, prior: PriorArrays, hyperparameters: Hyperparameters) -> Array:
        """Return the GP's variance across the design, over σ². It is zero if the GP is absent."""
        log_variance = hyperparameters.log_variance
        is_present = (log_variance > self.log_variance_edges[1]) & (prior.max_terms > 0)
        return jnp.where(is_present, jnp.exp(log_variance), 0.0)

    def tau_factor(self, prior: PriorArrays, hyperparameters: Hyperparameters) -> Array:
        """Return the factor on the scale of τ's prior.

        τ is a ratio to σ². If its prior ignored the GP, then with little noise the terms would be
        negligible beside the GP.
        """
        return 1 + self.variance(prior, hyperparameters)

    def kernel(self, prior: PriorArrays, hyperparameters: Hyperparameters) -> Kernel:
        """Return the kernel that these hyperparameters stand for."""
        unit_kernel = self._unit_kernel(prior, hyperparameters)
        # Two rows of a standardised design typically differ by √2 in each column. One less the
        # correlation at that distance is a component's variance across the design.
        typical_squared_distance = 2 * _trace(unit_kernel)
        unit_variances = 1 - jnp.stack(unit_kernel.components(typical_squared_distance))
        # Below -3 the log odds fall quadratically, so that a component is often negligible.
        log_odds = hyperparameters.log_odds
        matern, matern32 = jax.nn.sigmoid(log_odds - jnp.minimum(log_odds + 3, 0) ** 2)
        shares = jnp.stack([1 - matern, matern * matern32, matern * (1 - matern32)])
        variances = self.variance(prior, hyperparameters) * shares
        return unit_kernel._replace(variances=variances / jnp.maximum(unit_variances, 1e-12))

    def allows(self, hyperparameters: Hyperparameters) -> Array:
        """Return whether the variance lies within the bounds of its prior."""
        lowest, absent_below, _, highest = self.log_variance_edges
        lowest = lowest if self.prob_absent else absent_below
        return (lowest < hyperparameters.log_variance) & (hyperparameters.log_variance <= highest)

    def log_density(
        self, prior: PriorArrays, hyperparameters: Hyperparameters, num_rows: Array
    ) -> Array:
        """Return the log prior density, up to a constant."""
        allowed, kernel = prior.allowed_inputs, self._unit_kernel(prior, hyperparameters)
        log_overall_scale = jnp.log(jnp.sum(kernel.inverse_length_scales**2)) / 2
        standard_normals = jnp.hstack(
            [
                hyperparameters.projections.ravel(),
                hyperparameters.projection_sizes,
                hyperparameters.warps,
                hyperparameters.amplitude_slopes,
                hyperparameters.amplitude_size,
            ]
        )
        return (
            _log_normal_density(log_overall_scale, *self.log_overall_scale)
            + self._log_penalty_beyond_resolution(kernel, hyperparameters.log_roughness, num_rows)
            + self._log_density_of_spread(hyperparameters.log_inverse_length_scales, allowed)
            + self._log_probability_of_inclusion(hyperparameters.included, allowed)
            + _log_normal_density(hyperparameters.log_roughness, *self.log_roughness)
            + _log_normal_density(hyperparameters.log_odds, *self.log_odds)
            + _log_normal_density(standard_normals, 0, 1)
            + self._log_density_of_variance(hyperparameters.log_variance)
        )

    def _unit_kernel(self, prior: PriorArrays, hyperparameters: Hyperparameters) -> Kernel:
        """Return the kernel with a variance of 1 for each of its components."""
        included, allowed = hyperparameters.included, prior.allowed_inputs
        scales = jnp.exp(hyperparameters.log_inverse_length_scales)
        shares = included * scales / jnp.sqrt(jnp.sum(allowed * scales**2))
        mean, sd = self.log_projection_size
        projection_sizes = jnp.exp(mean + sd * hyperparameters.projection_sizes)
        median, sd = self.amplitude_size
        slope_sd = median * jnp.exp(sd * hyperparameters.amplitude_size)
        slope_sd /= jnp.sqrt(jnp.sum(allowed, dtype=float))
        return Kernel(
            inverse_length_scales=included * scales,
            roughness=jnp.exp(hyperparameters.log_roughness),
            variances=jnp.ones(3),
            projections=hyperparameters.projections * shares[:, None] * projection_sizes,
            warps=included * self.warp_sd * hyperparameters.warps,
            amplitude_slopes=included * slope_sd * hyperparameters.amplitude_slopes,
        )

    def _log_penalty_beyond_resolution(
        self, kernel: Kernel, log_roughness: Array, num_rows: Array
    ) -> Array:
        """Return the penalty on a kernel that varies faster than the rows can resolve."""
        # Among n rows in d dimensions, neighbours are about n^(-1/d) of the design's width apart.
        # The effective d is (tr M)² / tr M², where M = D² + WW' is the matrix of the distance.
        squares, projections = kernel.inverse_length_scales**2, kernel.projections
        trace_of_square = jnp.sum(squares**2) + 2 * jnp.sum(squares[:, None] * projections**2)
        trace_of_square += jnp.sum((projections.T @ projections) ** 2)
        effective_dimension = _trace(kernel) ** 2 / trace_of_square
        log_spacing = -jnp.log(1.0 * num_rows) / effective_dimension
        extra_roughness = jnp.maximum(log_roughness - self.log_roughness[0], 0)
        log_distance = jnp.log(_trace(kernel)) / 2 + extra_roughness + log_spacing
        threshold, sd = self.resolution
        return _log_normal_density(jnp.maximum(log_distance, threshold), threshold, sd)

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
        """Return the piecewise uniform density of the log variance, continued beyond its bounds."""
        edges = jnp.array(self.log_variance_edges)
        prob_little_noise = 1 - self.prob_absent - self.prob_noisy
        probabilities = jnp.array([self.prob_absent, self.prob_noisy, prob_little_noise])
        absent, noisy, little_noise = jnp.log(jnp.maximum(probabilities, 1e-9) / jnp.diff(edges))
        if_present = jnp.where(log_variance <= edges[2], noisy, little_noise)
        return jnp.where(log_variance <= edges[1], absent, if_present)


def _trace(kernel: Kernel) -> Array:
    """Return the sum of the squared inverse length scales along all the inputs."""
    return jnp.sum(kernel.inverse_length_scales**2) + jnp.sum(kernel.projections**2)


def _log_normal_density(values: Array, mean: float, sd: float) -> Array:
    """Return the log density of independent normal values, up to a constant."""
    return -jnp.sum(((values - mean) / sd) ** 2) / 2
