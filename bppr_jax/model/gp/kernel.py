"""The GP's covariance over σ²: the sum of a Gaussian, a Matérn 3/2 and a Matérn 5/2 component.

The three share one length scale for each input. Their variances are fitted, so the data choose the
smoothness, and a smooth trend can have a rough remainder. We write this kernel's matrix as ρK.
σ² is the noise variance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# The names that saved files give the fields of a `Kernel`.
STORED_NAMES = ("kernel_rates", "kernel_roughness", "kernel_variances")


def covariance_components(squared_distances: Any, roughness: Any, variances: Any, xp: Any) -> Any:
    """Return the Gaussian, the Matérn 3/2 and the Matérn 5/2 covariance at these distances."""
    t = roughness * xp.sqrt(squared_distances)
    decay = xp.exp(-t)
    return (
        variances[0] * xp.exp(-squared_distances / 2),
        variances[1] * decay * (1 + t),
        variances[2] * decay * (1 + t + t**2 / 3),
    )


class Kernel(NamedTuple):
    """The hyperparameters of the covariance function. Calling it gives a covariance matrix."""

    inverse_length_scales: Float[Any, " p"]  # zero for an input that the GP ignores
    roughness: Float[Any, ""]  # the Gaussian component's length scales over the Matérn ones'
    variances: Float[Any, " 3"]  # of each component, over σ²; all zero when the GP is absent

    @classmethod
    def from_named(cls, arrays: Mapping[str, Any]) -> "Kernel":
        """Read a kernel from arrays under their stored names."""
        return cls(*(arrays[name] for name in STORED_NAMES))

    def named(self) -> dict[str, Any]:
        """Return the fields under their stored names."""
        return dict(zip(STORED_NAMES, self, strict=True))

    def differs_from(self, other: "Kernel") -> Array:
        """Return whether the two give different covariances. Kernels of zero variance are equal."""
        scales_differ = jnp.any(self.inverse_length_scales != other.inverse_length_scales)
        shape_differs = scales_differ | (self.roughness != other.roughness)
        return jnp.any((self.variances != other.variances) | ((self.variances > 0) & shape_differs))

    def __call__(self, a: Float[Array, "i p"], b: Float[Array, "j p"]) -> Float[Array, "i j"]:
        return sum(self.components(self.squared_distances(a, b)), jnp.zeros(()))

    def scaled(self, x: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """Return the inputs in units of their length scales."""
        return x * self.inverse_length_scales

    def squared_distances(self, a: Float[Array, "i p"], b: Float[Array, "j p"]) -> Array:
        """Return the squared distance between each pair of rows, in length scales."""
        a, b = self.scaled(a), self.scaled(b)
        squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)
        squares -= 2 * jnp.matmul(a, b.T, precision="highest")
        # Stay above zero, where the square root has no derivative.
        return jnp.where(squares < 1e-30, 1e-30, squares)

    def components(self, squared_distances: Array) -> tuple[Array, Array, Array]:
        """Return this kernel's three components at these distances."""
        return covariance_components(squared_distances, self.roughness, self.variances, jnp)

    def matern_slope(self, squared_distances: Array) -> Array:
        """Return the derivative of the two Matérn components in the squared distance."""
        t = self.roughness * jnp.sqrt(squared_distances)
        weight = self.variances[1] / 2 + self.variances[2] * (1 + t) / 6
        return -(self.roughness**2) * jnp.exp(-t) * weight

    def covariance(
        self, x: Float[Array, "n p"], sqrt_weights: Float[Array, " n"]
    ) -> Float[Array, "n n"]:
        """Return I + ρK, the covariance of GP plus noise, for rows multiplied by `sqrt_weights`.

        A padded row has weight zero, and so is independent of the others.
        """
        return self(x, x) * sqrt_weights * sqrt_weights[:, None] + jnp.eye(len(x))
