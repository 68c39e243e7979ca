"""The bases in which a draw of the Gaussian process is written.

A basis is called with *design rows*, which hold standardised inputs and dummies, and an array
namespace `xp`. A kernel is the sum of a Gaussian, a Matérn 3/2 and a Matérn 5/2 part, whose
`variances` are relative to the noise variance σ².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel, covariance_components

# The Taylor series of cos 2πt in t², which is exact to rounding for |t| ≤ 1/2.
COSINE_SERIES = tuple((-4 * math.pi**2) ** k / math.factorial(2 * k) for k in range(15))


class KernelBasis(NamedTuple):
    """The functions k(centre, x), for a few kernels with the same number of centres."""

    inverse_length_scales: Float[Any, "kernels p"]
    centres: Float[Any, "kernels n p"]  # in length scales
    roughness: Float[Any, " kernels"]
    variances: Float[Any, "kernels 3"]

    @classmethod
    def of(cls, kernel: Kernel, centres: np.ndarray) -> "KernelBasis":
        """Return the basis of one kernel, centred on these design rows."""
        inverse_length_scales, roughness, variances = kernel
        inverse_length_scales = inverse_length_scales[: centres.shape[1]]
        fields = inverse_length_scales, centres * inverse_length_scales, roughness, variances
        return cls(*(np.asarray(field)[None] for field in fields))

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels*n m"]:
        num_kernels, num_centres, _ = self.centres.shape
        return xp.reshape(self.by_kernel(design, xp), (num_kernels * num_centres, -1))

    def by_kernel(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels n m"]:
        """Return the covariances, over σ², between the centres and the design rows."""
        points = self.inverse_length_scales[:, :, None] * design.T
        centres = xp.asarray(self.centres)
        squares = xp.sum(centres * centres, axis=2)[:, :, None] - (2 * centres) @ points
        squares = squares + xp.sum(points * points, axis=1)[:, None, :]
        # Keep the distance above zero, where its square root has a derivative.
        squares = xp.abs(squares) + 1e-30
        roughness, variances = self.roughness[:, None, None], self.variances.T[:, :, None, None]
        gaussian, matern_32, matern_52 = covariance_components(squares, roughness, variances, xp)
        return gaussian + matern_32 + matern_52


class Windows(NamedTuple):
    """Smooth weights that add up to 1 everywhere. Each is a product of ramps from 1 to 0."""

    slopes: Float[Any, "windows ramps p"]
    offsets: Float[Any, "windows ramps"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "windows m"]:
        level = xp.asarray(self.slopes) @ design.T + self.offsets[:, :, None]
        level = xp.clip(level, 0.0, 1.0)
        return xp.prod(1 - level * level * (3 - 2 * level), axis=1)


class LocalBasis(NamedTuple):
    """The kernel bases of local GPs, each multiplied by its window."""

    kernels: KernelBasis
    windows: Windows

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "windows*n m"]:
        num_windows, num_centres, _ = self.kernels.centres.shape
        values = self.kernels.by_kernel(design, xp) * self.windows(design, xp)[:, None, :]
        return xp.reshape(values, (num_windows * num_centres, -1))


class FourierBasis(NamedTuple):
    """Random Fourier features, cos 2π(frequency · x + phase)."""

    frequencies: Float[Any, "features p"]
    phases: Float[Any, " features"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "features m"]:
        turns = xp.asarray(self.frequencies) @ design.T + self.phases[:, None]
        turns = turns - xp.floor(turns + 0.5)
        squares = turns * turns
        # A CPU computes a library's cosines in double precision one at a time, but this
        # polynomial in vectors.
        cosines = COSINE_SERIES[-1]
        for coefficient in COSINE_SERIES[-2::-1]:
            cosines = cosines * squares + coefficient
        return cosines
