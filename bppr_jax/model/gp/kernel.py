"""The GP's covariance over the noise variance σ², whose matrix we write as ρK.

It is s(x) s(x′) k(r), where k is the sum of a Gaussian, a Matérn 3/2 and a Matérn 5/2 component.
Their variances are fitted, so the data choose the smoothness, and a smooth trend can have a rough
remainder. The three share one squared distance, r² = ‖D(u − u′)‖² + ‖W′(u − u′)‖².

- u is x with each input warped, so that the GP can vary faster at one end of its range.
- The diagonal of D holds an inverse length scale for each input.
- The few columns of W are projections, along which the GP varies more quickly.
- The amplitude s(x) lets the GP be larger in one part of the inputs' space than in another.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.numerics.reductions import sum_each

# The names that saved files give the fields of a `Kernel`.
STORED_NAMES = (
    "kernel_rates",
    "kernel_roughness",
    "kernel_variances",
    "kernel_projections",
    "kernel_warps",
    "kernel_amplitude_slopes",
)
# A warp is quadratic within about this many standard deviations of the mean, and linear beyond.
WARP_WIDTH = 2.0
# The log amplitude levels off at plus or minus this, so that it cannot explode beyond the data.
MAX_LOG_AMPLITUDE = 3.0


def hyperbola(x: Any, xp: Any) -> Any:
    """Return the function of each input of which its warp adds a multiple."""
    return xp.sqrt(WARP_WIDTH**2 + x * x) - WARP_WIDTH


def amplitude(linear_predictor: Any, xp: Any) -> Any:
    """Return s(x), given the product of x with the amplitude's slopes."""
    return xp.exp(MAX_LOG_AMPLITUDE * xp.tanh(linear_predictor / MAX_LOG_AMPLITUDE))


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
    """The hyperparameters of the covariance function. Calling it gives a covariance matrix.

    An input that the GP ignores has zeros in every field.
    """

    inverse_length_scales: Float[Any, " p"]  # the diagonal of D
    roughness: Float[Any, ""]  # the Gaussian component's length scales over the Matérn ones'
    variances: Float[Any, " 3"]  # of each component, over σ²; all zero when the GP is absent
    projections: Float[Any, "p m"]  # W
    warps: Float[Any, " p"]  # u = x + warps * hyperbola(x)
    amplitude_slopes: Float[Any, " p"]  # of log s(x), at the inputs' mean

    @classmethod
    def plain(cls, scales: Any, roughness: Any, variances: Any) -> "Kernel":
        """Return a kernel with these inverse length scales, and no projections, warps or slopes."""
        zeros = np.zeros(np.shape(scales))
        return cls(scales, roughness, variances, np.zeros((*zeros.shape, 0)), zeros, zeros)

    @classmethod
    def from_named(cls, arrays: Mapping[str, Any]) -> "Kernel":
        """Read a kernel from arrays under their stored names."""
        return cls(*(arrays[name] for name in STORED_NAMES))

    def named(self) -> dict[str, Any]:
        """Return the fields under their stored names."""
        return dict(zip(STORED_NAMES, self, strict=True))

    def first_columns(self, count: int) -> "Kernel":
        """Return the kernel without the columns that only pad the design."""
        return self._replace(
            inverse_length_scales=self.inverse_length_scales[:count],
            projections=self.projections[:count],
            warps=self.warps[:count],
            amplitude_slopes=self.amplitude_slopes[:count],
        )

    @property
    def relevances(self) -> Float[Any, " p"]:
        """Return the inverse length scale along each input, with the projections' part in it."""
        return (self.inverse_length_scales**2 + (self.projections**2).sum(axis=-1)) ** 0.5

    def differs_from(self, other: "Kernel") -> Array:
        """Return whether the two give different covariances. Kernels of zero variance are equal."""
        fields, other_fields = (jnp.hstack(list(map(jnp.ravel, k))) for k in (self, other))
        is_present = jnp.any(self.variances + other.variances > 0)
        return is_present & jnp.any(fields != other_fields)

    def __call__(
        self, a: Float[Any, "i p"], b: Float[Any, "j p"], xp: Any = jnp
    ) -> Float[Any, "i j"]:
        squares = self.squared_distances(a, b, xp)
        unscaled = sum(covariance_components(squares, self.roughness, self.variances, xp))
        return unscaled * self.amplitudes(a, xp)[:, None] * self.amplitudes(b, xp)

    def amplitudes(self, x: Float[Any, "n p"], xp: Any = jnp) -> Float[Any, " n"]:
        """Return s(x). The kernel may have further columns than x, which are padding."""
        return amplitude(x @ self.amplitude_slopes[: x.shape[1]], xp)

    def prior_variances(self, x: Float[Any, "n p"], xp: Any = jnp) -> Float[Any, " n"]:
        """Return the GP's variance at each row, over σ²."""
        return xp.sum(self.variances) * self.amplitudes(x, xp) ** 2

    def scaled(self, x: Float[Any, "n p"], xp: Any = jnp) -> Float[Any, "n p+m"]:
        """Return the warped inputs in units of their length scales, and then their projections."""
        warped = x + self.warps * hyperbola(x, xp)
        return xp.hstack([warped * self.inverse_length_scales, warped @ self.projections])

    def squared_distances(self, a: Float[Any, "i p"], b: Float[Any, "j p"], xp: Any = jnp) -> Any:
        """Return r² for each pair of rows."""
        return _squared_distances(self.scaled(a, xp), self.scaled(b, xp), xp)

    def components(self, squared_distances: Array) -> tuple[Array, Array, Array]:
        """Return this kernel's three components at these distances."""
        return covariance_components(squared_distances, self.roughness, self.variances, jnp)

    def covariance(
        self, x: Float[Array, "n p"], sqrt_weights: Float[Array, " n"]
    ) -> Float[Array, "n n"]:
        """Return I + ρK, the covariance of GP plus noise, for rows multiplied by `sqrt_weights`.

        A padded row has weight zero, and so is independent of the others.
        """
        row_factors = sqrt_weights * self.amplitudes(x)
        matrix = _symmetric_matrix(self.scaled(x), row_factors, self.roughness, self.variances)
        return matrix + jnp.eye(len(x))


def _squared_distances(a: Float[Any, "i q"], b: Float[Any, "j q"], xp: Any = jnp) -> Any:
    """Return the squared Euclidean distance between each pair of rows."""
    squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1) - 2 * (a @ b.T)
    # Stay above zero, where the square root has no derivative.
    return xp.where(squares < 1e-30, 1e-30, squares)


@jax.custom_vjp
def _symmetric_matrix(
    points: Array, row_factors: Array, roughness: Array, variances: Array
) -> Float[Array, "n n"]:
    """Return k among the scaled points, with each row and column multiplied by its factor.

    Its gradient is written out, because JAX's own passes over the matrix so many more times that
    a Hamiltonian step takes twice as long.
    """
    squares = _squared_distances(points, points)
    unscaled = sum(covariance_components(squares, roughness, variances, jnp))
    return unscaled * row_factors[:, None] * row_factors


def _matrix_and_intermediates(
    points: Array, row_factors: Array, roughness: Array, variances: Array
) -> tuple[Array, Any]:
    """Return `_symmetric_matrix`, and what its gradient needs."""
    squares = _squared_distances(points, points)
    t = roughness * jnp.sqrt(squares)
    # The barrier keeps XLA from computing the exponentials again wherever they are used.
    t = lax.optimization_barrier(t)
    gaussian, decay = lax.optimization_barrier((jnp.exp(-squares / 2), jnp.exp(-t)))
    matern = decay * (variances[1] * (1 + t) + variances[2] * (1 + t + t**2 / 3))
    matrix = (variances[0] * gaussian + matern) * row_factors[:, None] * row_factors
    return matrix, (points, row_factors, roughness, variances, t, gaussian, decay)


def _gradient(intermediates: Any, cotangent: Float[Array, "n n"]) -> tuple[Array, ...]:
    """Return the gradient of a function of the matrix, given its symmetric gradient in that."""
    points, row_factors, roughness, variances, t, gaussian, decay = intermediates
    weights = cotangent * row_factors
    # The two Matérn components' derivative in r² is -roughness² times this.
    matern_slope = decay * (variances[1] / 2 + variances[2] * (1 + t) / 6)
    slopes = weights * (-variances[0] * gaussian / 2 - roughness**2 * matern_slope)
    summands = gaussian, decay * (1 + t), decay * t**2 / 3, matern_slope * t**2
    of_gaussian, of_matern32, of_excess, of_roughness = sum_each(
        [weights * summand for summand in summands], axis=1
    )
    by_component = jnp.stack([of_gaussian, of_matern32, of_matern32 + of_excess])
    sums = slopes @ jnp.column_stack([points, jnp.ones(len(points))])
    return (
        4 * row_factors[:, None] * (sums[:, -1:] * points - sums[:, :-1]),
        2 * variances @ by_component,
        -2 * (row_factors @ of_roughness) / roughness,
        by_component @ row_factors,
    )


_symmetric_matrix.defvjp(_matrix_and_intermediates, _gradient)
