"""Random Fourier features: cosines whose sum, with standard normal weights, is a draw of the GP.

What the data leave uncertain lies at high frequencies, which plain random features would hardly
reach. So the frequencies are drawn from wider distributions than the kernel's spectral density,
and the amplitudes carry the importance weights that correct for this.
"""

from typing import Any, NamedTuple

import numpy as np

from bppr_jax.model.gp.kernel import Kernel

# The Gaussian component's frequencies are drawn with these multiples of their standard deviation.
WIDENINGS = np.array([1.0, 1.4, 2.0, 2.8, 4.0])
MATERN_ORDERS = np.array([1.5, 2.5])


class Cosines(NamedTuple):
    """The features amplitudes * cos(frequencies @ x + phases)."""

    frequencies: Any  # (features, p)
    phases: Any
    amplitudes: Any


def draw_cosines(kernel: Kernel, shifts: np.ndarray, phase_uniforms: np.ndarray) -> Cosines:
    """Return features for a kernel: half for its Gaussian component and half for the Matérn ones.

    `shifts` has a uniform random number for each input and each projection, and `phase_uniforms`
    has one for each feature.
    """
    from scipy.special import ndtri

    # A projection acts as one more input, whose inverse length scale is the projection's length.
    num_features, num_inputs = len(phase_uniforms), len(kernel.inverse_length_scales)
    scales = np.append(kernel.inverse_length_scales, np.linalg.norm(kernel.projections, axis=0))
    # Quasi-random points from a randomly shifted Kronecker lattice. The square roots of the
    # smallest primes give its most even axes, which go to the inputs that matter most.
    importance_ranks = np.argsort(np.argsort(-scales, kind="stable"))
    strides = np.sqrt(_first_primes(len(shifts)))[importance_ranks]
    lattice = shifts + np.arange(num_features)[:, None] * strides
    lattice -= np.floor(lattice)
    normals, half = ndtri(np.clip(lattice, 1e-12, 1 - 1e-12)), num_features // 2

    gaussian_frequencies, gaussian_variances = _gaussian_features(kernel, scales, normals[:half])
    matern_frequencies, matern_variances = _matern_features(kernel, normals[half:])
    frequencies = np.concatenate([gaussian_frequencies, matern_frequencies])
    variances = np.concatenate([gaussian_variances, matern_variances])
    along_inputs, along_projections = np.split(frequencies, [num_inputs], axis=1)
    frequencies = along_inputs * kernel.inverse_length_scales
    frequencies += along_projections @ kernel.projections.T
    return Cosines(frequencies, 2 * np.pi * phase_uniforms, np.sqrt(2 * variances))


def _first_primes(count: int) -> np.ndarray:
    """Return the first `count` primes, by the sieve of Eratosthenes."""
    is_prime = np.arange(20 * count) > 1
    for factor in range(2, int(np.sqrt(len(is_prime))) + 1):
        is_prime[2 * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]


def _gaussian_features(
    kernel: Kernel, scales: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies from a mixture of widened normals, and the variance that each carries."""
    # Widening along an input that hardly matters would only waste features.
    relevance = np.minimum(scales / scales.max() / 0.3, 1)
    sds = 1 + (WIDENINGS[:, None] - 1) * relevance
    component = np.arange(len(normals)) % len(sds)
    frequencies = normals * sds[component]
    # Each frequency's density under each component. The first is the kernel's own spectrum.
    log_densities = -(frequencies**2) @ (sds**-2).T / 2 - np.log(sds).sum(axis=1)
    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    return frequencies, kernel.variances[0] * densities[:, 0] / (densities @ np.bincount(component))


def _matern_features(kernel: Kernel, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies for the two Matérn components, and the variance that each carries.

    A frequency of order ν is a normal vector over √(2g), where g ~ Gamma(ν). Here log g lies on a
    grid, and a feature's variance is the probability of its grid cell. The kernel's variances are
    ratios to the noise variance, and its `roughness` multiplies the Matérn frequencies.
    """
    from scipy.special import gamma

    variances = kernel.variances[1:]
    # Below this value, less than a ten-thousandth of the noise variance is left out.
    lowest = np.min(np.log(1e-4 / np.maximum(variances, 1)) / MATERN_ORDERS)
    edges, width = np.linspace(lowest, 3, len(normals), endpoint=False, retstep=True)
    g = np.exp(edges + width / 2)[:, None]
    probabilities = width * (g**MATERN_ORDERS * np.exp(-g) / gamma(MATERN_ORDERS))
    return kernel.roughness * normals / np.sqrt(2 * g), probabilities @ variances
