"""A learnt discrepancy between the simulator and reality.

It is white noise plus a Gaussian process that is smooth along the outputs and the known inputs.

An *experiment* is one setting of the known inputs at which outputs were measured; the unknown
inputs are the same in all. The sampler's position z holds every unknown as a standard normal score.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.draws import Posterior

# The smooth part is expanded in at most this many basis functions.
MAX_FUNCTIONS = 24
# The prior of its sd is lognormal, with this share of the outputs' sd as its median.
MEDIAN_SHARE, LOG_SD = 0.05, 1.5
# The kernel's length scale, in training sds of the known inputs.
LENGTH_SCALE = 2.0
# It adds three unknowns, whose normal scores are the last columns of z: its sd, the share of it
# that is white, and its smoothness.
NUM_UNKNOWNS = 3
_SD, _WHITE_SHARE, _SMOOTHNESS = range(-NUM_UNKNOWNS, 0)


class SmoothBasis(NamedTuple):
    """The smooth part's basis functions. Their variances fall as a power of `spectrum`."""

    values: np.ndarray  # (function, experiment, output), each with a mean square of 1
    spectrum: np.ndarray  # (function,): their eigenvalues, over the largest

    @classmethod
    def of(cls, posterior: Posterior, measurements: Measurements) -> "SmoothBasis":
        """Return products of the leading eigenfunctions of an exponential kernel on each axis.

        One axis runs over the experiments, and the others over the outputs. The outputs are taken
        to be evenly spaced, so their eigenfunctions are close to cosines.
        """
        design, layout = posterior.inputs.design(measurements.codes), posterior.response.layout
        distances = np.linalg.norm(design[:, None] - design, axis=2)
        eigenvalues, eigenvectors = np.linalg.eigh(np.exp(-distances / LENGTH_SCALE))
        basis = cls(eigenvectors.T * np.sqrt(len(design)), eigenvalues / eigenvalues[-1])._leading()
        output_shape = layout.shape if layout else measurements.values.shape[1:]
        for length in output_shape:
            frequencies = np.arange(min(length, MAX_FUNCTIONS))
            cosines = np.cos(np.pi * np.outer(frequencies, np.arange(length) + 0.5) / length)
            cosines[1:] *= np.sqrt(2)
            spectrum = 1 / (1 + frequencies**2)
            basis = cls(
                np.kron(basis.values, cosines), np.kron(basis.spectrum, spectrum)
            )._leading()
        return basis._replace(values=basis.values.reshape(-1, *measurements.values.shape))

    def _leading(self) -> "SmoothBasis":
        """Keep the functions that have the largest eigenvalues, unless those are negligible."""
        order = np.argsort(-self.spectrum, kind="stable")[:MAX_FUNCTIONS]
        order = order[self.spectrum[order] > 1e-9]
        return SmoothBasis(self.values[order], self.spectrum[order])


def relative_sd(z: Any, xp: Any = jnp) -> Any:
    """Return the discrepancy's sd over that of the outputs, at the scores z (m, unknown)."""
    return MEDIAN_SHARE * xp.exp(LOG_SD * z[:, _SD])


def sds(z: Any, spectrum: Any) -> tuple[Any, Any]:
    """Return the relative sd of the white part (m,), and of each basis function (m, function)."""
    white_share = ndtr(z[:, _WHITE_SHARE]) ** 2
    # The exponent is uniform from 0 to 3. The larger it is, the less the rough functions count.
    exponent = 3 * ndtr(z[:, _SMOOTHNESS, None])
    smooth_shares = spectrum**exponent
    smooth_shares *= (1 - white_share[:, None]) / smooth_shares.sum(axis=1, keepdims=True)
    sd = relative_sd(z)
    return sd * jnp.sqrt(white_share), sd[:, None] * jnp.sqrt(smooth_shares)
