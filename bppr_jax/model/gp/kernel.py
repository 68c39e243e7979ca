"""The background's covariance over σ²: a Gaussian, a Matérn 3/2 and a Matérn 5/2 term.

The three share one rate for each input. Their variances are fitted, so the data choose the
smoothness, and a smooth trend can have a rough remainder.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


class Kernel(NamedTuple):
    rates: Float[Any, " p"]  # inverse length scales; zero for an input that it ignores
    roughness: Float[Any, ""]  # the Matérn terms' rates over the Gaussian's
    variances: Float[Any, " 3"]  # ρ of each term; all zero when there is no background

    @classmethod
    def from_named(cls, named: Mapping[str, Any]) -> "Kernel":
        return cls(*(named[f"kernel_{name}"] for name in cls._fields))

    def named(self) -> dict[str, Any]:
        return {f"kernel_{name}": value for name, value in self._asdict().items()}

    def differs_from(self, other: "Kernel") -> Array:
        """As a covariance: without variances, the other fields mean nothing."""
        shape = jnp.any(self.rates != other.rates) | (self.roughness != other.roughness)
        return jnp.any((self.variances != other.variances) | (self.variances > 0) & shape)

    def __call__(self, a: Float[Array, "i p"], b: Float[Array, "j p"]) -> Float[Array, "i j"]:
        return sum(self.terms(self.distances(a, b)), jnp.zeros(()))

    def distances(self, a: Array, b: Array) -> Array:
        """Squared, in length scales."""
        a, b = a * self.rates, b * self.rates
        squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)
        squares -= 2 * jnp.matmul(a, b.T, precision="highest")
        # Above zero, where the square root has a derivative.
        return jnp.where(squares < 1e-30, 1e-30, squares)

    def terms(self, distances: Array) -> tuple[Array, Array, Array]:
        t = self.roughness * jnp.sqrt(distances)
        decay = jnp.exp(-t)
        return (
            self.variances[0] * jnp.exp(-distances / 2),
            self.variances[1] * decay * (1 + t),
            self.variances[2] * decay * (1 + t + t**2 / 3),
        )

    def matern_slope(self, distances: Array) -> Array:
        """The derivative of the two Matérn terms in the squared distance."""
        t = self.roughness * jnp.sqrt(distances)
        weight = self.variances[1] / 2 + self.variances[2] * (1 + t) / 6
        return -(self.roughness**2) * jnp.exp(-t) * weight

    def covariance(self, x: Float[Array, "n p"], root: Float[Array, " n"]) -> Float[Array, "n n"]:
        """I + ρK, of rows multiplied by the roots of their weights. A padded row stands alone."""
        return self(x, x) * root * root[:, None] + jnp.eye(len(x))
