"""The power spherical distribution, from which the paper's change move proposes a direction."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln, digamma, xlog1py
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample


class PowerSpherical(Distribution):
    """A density on the unit sphere in d ≥ 2 dimensions, proportional to (1 + loc · x)^κ.

    It resembles von Mises–Fisher, but is sampled without rejection, and its samples are
    differentiable in both parameters.

    Args:
        loc: μ, the mode: unit vectors of shape (..., d).
        concentration: κ ≥ 0. Zero gives the uniform distribution.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.sphere,
        "concentration": constraints.nonnegative,
    }
    reparametrized_params: ClassVar[list[str]] = ["loc", "concentration"]  # type: ignore[misc]
    support = constraints.sphere

    def __init__(self, loc: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        loc, concentration = jnp.asarray(loc) * 1.0, jnp.asarray(concentration) * 1.0
        if loc.ndim < 1 or loc.shape[-1] < 2:
            raise ValueError(
                f"loc must hold unit vectors of two or more dimensions, not shape {loc.shape}."
            )
        batch_shape = lax.broadcast_shapes(loc.shape[:-1], concentration.shape)
        (self.loc,) = promote_shapes(loc, shape=batch_shape + loc.shape[-1:])
        (self.concentration,) = promote_shapes(concentration, shape=batch_shape)
        super().__init__(batch_shape, loc.shape[-1:], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the cosine to `loc` from two gamma variables, and a uniform tangent direction."""
        gamma_key, tangent_key = jax.random.split(key)
        shape, (alpha, beta) = sample_shape + self.batch_shape, self._beta_shapes()
        shapes = jnp.stack([jnp.broadcast_to(alpha, shape), jnp.full(shape, beta)])
        near, far = jax.random.gamma(gamma_key, shapes[..., None])
        tangent = jax.random.normal(tangent_key, shape + self.event_shape)
        # Twice, since one projection leaves mostly rounding error of a vector that is nearly loc.
        for _ in range(2):
            tangent -= jnp.sum(tangent * self.loc, axis=-1, keepdims=True) * self.loc
        # The sine comes from the gamma variables, as 1 - cosine² would cancel for a large κ.
        return _unit((near - far) * self.loc + 2 * jnp.sqrt(near * far) * _unit(tangent))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        # On the sphere, (1 + loc · x) / 2 = 1 - |x - loc|² / 4, which is accurate near the mode.
        distance = jnp.minimum(jnp.sum((value - self.loc) ** 2, axis=-1) / 4, 1.0)
        return self._log_peak() + xlog1py(self.concentration, -distance)

    @property
    def mean(self) -> Array:
        """The expectation, which lies inside the sphere."""
        alpha, beta = self._beta_shapes()
        return (self.concentration / (alpha + beta))[..., None] * self.loc

    @property
    def mode(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        alpha, beta = self._beta_shapes()
        total = (alpha + beta)[..., None]
        sine_squared = 4 * alpha[..., None] * beta / (total * (total + 1))
        return sine_squared * (self.loc**2 / total + (1 - self.loc**2) / (2 * beta))

    def entropy(self) -> Array:
        alpha, beta = self._beta_shapes()
        value = self.concentration * (digamma(alpha + beta) - digamma(alpha)) - self._log_peak()
        return jnp.broadcast_to(value, self.batch_shape)

    def _beta_shapes(self) -> tuple[Array, float]:
        """Return the two shapes of the beta distribution that (1 + loc · x) / 2 has."""
        beta = (self.event_shape[0] - 1) / 2
        return self.concentration + beta, beta

    def _log_peak(self) -> Array:
        """Return the log density at the mode."""
        alpha, beta = self._beta_shapes()
        return math.lgamma(beta) - betaln(alpha, beta) - beta * math.log(4 * math.pi)


def _unit(vectors: Array) -> Array:
    """Scale vectors along the last axis to unit length."""
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)
