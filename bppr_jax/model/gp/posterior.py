"""The log posterior density of the GP's hyperparameters and τ, given the terms of f.

This is the one objective of every way in which a kernel is fitted: Metropolis steps, Hamiltonian
steps and optimisation. The intercept, β, σ² and the GP itself are integrated out.

The terms are the ridges and boxes, and β are their coefficients. σ² is the noise variance, and τ is
the ratio of β's prior variance to σ². `PriorArrays` hold the prior on the rest of the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from bppr_jax.model.gp.evidence import KernelData, log_evidence
from bppr_jax.model.gp.hyperprior import Hyperparameters, Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import PriorArrays


class Point(NamedTuple):
    """The unknowns of a `KernelPosterior`."""

    hyperparameters: Hyperparameters
    # The log of τ over `Hyperprior.tau_factor`, which is independent of the kernel a priori.
    log_relative_tau: Array

    def displaced(
        self, allowed_inputs: Array, keeps_plain: Any = False
    ) -> Callable[[Array], "Point"]:
        """Return a function that adds a vector to the continuous coordinates.

        It ignores the entries of columns that are not allowed and, if `keeps_plain`, those of the
        projections, the warps and the amplitude.
        """
        is_flexible = allowed_inputs * jnp.logical_not(keeps_plain)
        masks = {
            "log_inverse_length_scales": allowed_inputs,
            "projections": is_flexible[:, None],
            "warps": is_flexible,
            "amplitude_slopes": is_flexible,
        }
        _, unravel = ravel_pytree(self._continuous())

        def point_at(displacement: Array) -> Point:
            change, tau_change = unravel(displacement)
            masked = {name: mask * getattr(change, name) for name, mask in masks.items()}
            change = change._replace(included=0.0, **masked)
            return jax.tree.map(jnp.add, self, Point(change, tau_change))

        return point_at

    @property
    def num_coordinates(self) -> int:
        """Return the number of continuous coordinates."""
        return sum(np.size(array) for array in jax.tree.leaves(self._continuous()))

    def _continuous(self) -> Any:
        """Return the fields without the inclusion indicators."""
        return self.hyperparameters._replace(included=None), self.log_relative_tau


class KernelPosterior(NamedTuple):
    """The data and the prior that define the posterior of a `Point`."""

    hyperprior: Hyperprior
    prior: PriorArrays
    data: KernelData
    outer_product: Float[Array, "n n"]  # `data.outer_product()`, which every evaluation needs
    max_tau: Array
    inverse_temperature: Array | None = None

    @classmethod
    def of(
        cls, hyperprior: Hyperprior, prior: PriorArrays, data: KernelData, max_tau: Array
    ) -> "KernelPosterior":
        """Return the posterior of these data, without tempering."""
        return cls(hyperprior, prior, data, data.outer_product(), max_tau)

    def with_data(self, data: KernelData) -> "KernelPosterior":
        """Return the posterior of other rows or other terms, under the same prior."""
        return self._replace(data=data, outer_product=data.outer_product())

    @property
    def max_variance(self) -> Array:
        """Return the bound on the sum of the kernel's variances."""
        return self.hyperprior.max_trace / jnp.sum(self.data.sqrt_weights**2)

    def point(self, hyperparameters: Hyperparameters, tau: Array) -> Point:
        """Return the point of these hyperparameters and this τ."""
        tau_factor = self.hyperprior.tau_factor(self.prior, hyperparameters)
        return Point(hyperparameters, jnp.log(tau / tau_factor))

    def kernel_and_tau(self, point: Point) -> tuple[Kernel, Array]:
        """Return what a point stands for."""
        tau_factor = self.hyperprior.tau_factor(self.prior, point.hyperparameters)
        kernel = self.hyperprior.kernel(self.prior, point.hyperparameters)
        return kernel, tau_factor * jnp.exp(point.log_relative_tau)

    def log_hyperprior(self, point: Point) -> Array:
        """Return the log prior density of the hyperparameters."""
        return self.hyperprior.log_density(self.prior, point.hyperparameters, self.data.num_rows)

    def log_prior(self, point: Point) -> Array:
        """Return the log prior density, which goes on beyond the bounds that `allows` checks."""
        of_tau = self.prior.log_density_of_log_tau(jnp.exp(point.log_relative_tau))
        return self.log_hyperprior(point) + of_tau

    def log_evidence(self, kernel: Kernel, tau: Array) -> Array:
        """Return the log marginal likelihood. It is NaN if the factorisation fails."""
        return log_evidence(self.data, self.outer_product, kernel, tau, self.inverse_temperature)

    def log_density(self, point: Point) -> Array:
        """Return the log posterior density, up to a constant."""
        return self.log_prior(point) + self.log_evidence(*self.kernel_and_tau(point))

    def allows(self, point: Point, start: Point) -> Array:
        """Return whether a point is within the prior's bounds, for a chain that is at `start`.

        A chain that starts above the largest variance may still move down from there.
        """
        (kernel, tau), (start_kernel, _) = self.kernel_and_tau(point), self.kernel_and_tau(start)
        max_variance = jnp.maximum(self.max_variance, jnp.sum(start_kernel.variances))
        can_be_factorised = (jnp.sum(kernel.variances) < max_variance) & (tau < self.max_tau)
        return can_be_factorised & self.hyperprior.allows(point.hyperparameters)
