"""The bases in which a draw of the Gaussian process is written.

A basis is called with *design rows*, which hold standardised inputs and dummies, and an array
namespace `xp`. A kernel is the sum of a Gaussian, a Matérn 3/2 and a Matérn 5/2 part, whose
`variances` are relative to the noise variance σ².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel, amplitude, covariance_components, hyperbola

# The Taylor series of cos 2πt in t², which is exact to rounding for |t| ≤ 1/2.
COSINE_SERIES = tuple((-4 * math.pi**2) ** k / math.factorial(2 * k) for k in range(15))


class KernelBasis(NamedTuple):
    """The functions k(centre, x), for a few kernels with the same number of centres."""

    # Each takes a design row and its hyperbolas to the warped inputs in length scales, followed by
    # their projections.
    linear_maps: Float[Any, "kernels p+m 2*p"]
    centres: Float[Any, "kernels n p+m"]  # after that map
    roughness: Float[Any, " kernels"]
    variances: Float[Any, "kernels 3"]
    amplitude_slopes: Float[Any, "kernels p"]
    centre_amplitudes: Float[Any, "kernels n"]

    @classmethod
    def of(cls, kernel: Kernel, centres: np.ndarray) -> "KernelBasis":
        """Return the basis of one kernel, centred on these design rows."""
        kernel = kernel.first_columns(centres.shape[1])
        of_warped = np.vstack([np.diag(kernel.inverse_length_scales), kernel.projections.T])
        basis = cls(
            linear_maps=np.hstack([of_warped, of_warped * kernel.warps]),
            centres=kernel.scaled(centres, np),
            roughness=kernel.roughness,
            variances=kernel.variances,
            amplitude_slopes=kernel.amplitude_slopes,
            centre_amplitudes=kernel.amplitudes(centres, np),
        )
        return cls(*(np.asarray(field)[None] for field in basis))

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels*n m"]:
        num_kernels, num_centres, _ = self.centres.shape
        return xp.reshape(self.by_kernel(design, xp), (num_kernels * num_centres, -1))

    def by_kernel(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels n m"]:
        """Return the covariances, over σ², between the centres and the design rows."""
        points = xp.asarray(self.linear_maps) @ with_hyperbolas(design, xp)
        centres = xp.asarray(self.centres)
        squares = xp.sum(centres * centres, axis=2)[:, :, None] - (2 * centres) @ points
        squares = squares + xp.sum(points * points, axis=1)[:, None, :]
        # Keep the distance above zero, where its square root has a derivative.
        squares = xp.abs(squares) + 1e-30
        # The centres' amplitudes go into the variances, which saves a pass over the covariances.
        variances = self.variances.T[:, :, None, None] * self.centre_amplitudes[:, :, None]
        roughness = self.roughness[:, None, None]
        gaussian, matern_32, matern_52 = covariance_components(squares, roughness, variances, xp)
        return (gaussian + matern_32 + matern_52) * self.amplitudes(design, xp)[:, None, :]

    def amplitudes(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels m"]:
        """Return each kernel's amplitude at the design rows."""
        return amplitude(xp.asarray(self.amplitude_slopes) @ design.T, xp)

    def prior_variances(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "kernels m"]:
        """Return each kernel's variance, over σ², at the design rows."""
        amplitudes = self.amplitudes(design, xp)
        return amplitudes * amplitudes * self.variances.sum(axis=1)[:, None]


def with_hyperbolas(design: Float[Any, "m p"], xp: Any) -> Float[Any, "2*p m"]:
    """Return the design's columns and then their hyperbolas, in which any warp is linear."""
    return xp.concatenate([design.T, hyperbola(design.T, xp)], axis=0)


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
    """Random Fourier features, s(x) cos 2π(frequency · u + phase), for the warped inputs u.

    The leading axes have length 1, so that the basis is one block like a `KernelBasis`.
    """

    frequencies: Float[Any, "1 features 2*p"]  # on a design row and its hyperbolas
    phases: Float[Any, "1 features"]
    amplitude_slopes: Float[Any, "1 p"]

    @classmethod
    def of(cls, kernel: Kernel, frequencies: np.ndarray, phases: np.ndarray) -> "FourierBasis":
        """Return a kernel's features, given their frequencies and phases in radians."""
        kernel = kernel.first_columns(frequencies.shape[1])
        in_turns = np.hstack([frequencies, frequencies * kernel.warps]) / (2 * np.pi)
        return cls(in_turns[None], phases[None] / (2 * np.pi), kernel.amplitude_slopes[None])

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "features m"]:
        turns = xp.asarray(self.frequencies[0]) @ with_hyperbolas(design, xp) + self.phases.T
        turns = turns - xp.floor(turns + 0.5)
        squares = turns * turns
        # A CPU computes a library's cosines in double precision one at a time, but this
        # polynomial in vectors.
        cosines = COSINE_SERIES[-1]
        for coefficient in COSINE_SERIES[-2::-1]:
            cosines = cosines * squares + coefficient
        return cosines * amplitude(xp.asarray(self.amplitude_slopes) @ design.T, xp)
