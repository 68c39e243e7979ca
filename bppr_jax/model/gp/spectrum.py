"""Random cosines whose sum, with standard normal weights, is a draw from the kernel's process.

What the data leave uncertain lies far out in the spectrum, where plain random features would
never reach. So frequencies are drawn wide, and their amplitudes correct for it.
"""

from typing import Any, NamedTuple

import numpy as np

# The Gaussian term's frequencies are drawn at these multiples of their spread.
WIDENINGS = np.array([1.0, 1.4, 2.0, 2.8, 4.0])


class Cosines(NamedTuple):
    """amplitudes * cos(frequencies @ x + phases)."""

    frequencies: Any  # (features, p)
    phases: Any
    amplitudes: Any


def draw_cosines(kernel: Any, shifts: np.ndarray, uniform: np.ndarray) -> Cosines:
    """From host arrays of uniform numbers, (p,) and (features,). Half serve the Gaussian term."""
    from scipy.special import ndtri

    # A randomly shifted Kronecker lattice, whose most even axes go to the inputs that matter most.
    strides = np.sqrt(_primes(len(shifts)))[np.argsort(np.argsort(-kernel.rates, kind="stable"))]
    lattice = shifts + np.arange(len(uniform))[:, None] * strides
    lattice -= np.floor(lattice)
    normal, half = ndtri(np.clip(lattice, 1e-12, 1 - 1e-12)), len(uniform) // 2
    parts = _gaussian(kernel, normal[:half]), _matern(kernel, normal[half:])
    frequencies, variances = map(np.concatenate, zip(*parts, strict=True))
    return Cosines(frequencies * kernel.rates, 2 * np.pi * uniform, np.sqrt(2 * variances))


def _primes(count: int) -> np.ndarray:
    sieve = np.arange(20 * count) > 1
    for factor in range(2, int(np.sqrt(len(sieve))) + 1):
        sieve[2 * factor :: factor] = False
    return np.flatnonzero(sieve)[:count]


def _gaussian(kernel: Any, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Widening along an input that hardly matters would only waste features.
    relevance = np.minimum(kernel.rates / kernel.rates.max() / 0.3, 1)
    spreads = 1 + (WIDENINGS[:, None] - 1) * relevance
    which = np.arange(len(normal)) % len(spreads)
    frequencies = normal * spreads[which]
    log_density = -(frequencies**2) @ (spreads**-2).T / 2 - np.log(spreads).sum(axis=1)
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    return frequencies, kernel.variances[0] * density[:, 0] / (density @ np.bincount(which))


def _matern(kernel: Any, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn ν frequency is normal over √(2g), with g ~ Gamma(ν). Here log g is on a grid."""
    from scipy.special import gamma

    orders = np.array([1.5, 2.5])
    # Beyond this, less than a ten-thousandth of the noise variance is left.
    lowest = np.min(np.log(1e-4 / np.maximum(kernel.variances[1:], 1)) / orders)
    edges, width = np.linspace(lowest, 3, len(normal), endpoint=False, retstep=True)
    g = np.exp(edges + width / 2)[:, None]
    variances = width * (g**orders * np.exp(-g) / gamma(orders)) @ kernel.variances[1:]
    return kernel.roughness * normal / np.sqrt(2 * g), variances
