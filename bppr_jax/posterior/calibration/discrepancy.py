"""A discrepancy that is learnt: a smooth part along outputs and known inputs, and a white one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.draws import Posterior

MAX_SHAPES = 24
# The prior of its sd is lognormal, with this share of the outputs' sd as its median.
USUAL_SHARE, LOG_SD = 0.05, 1.5
# The kernel's length scale, in training sds of the known inputs.
LENGTH = 2.0
# The unknowns that it adds: its size, the share of it that is white, and its smoothness.
NUM_UNKNOWNS = 3


class Shapes(NamedTuple):
    """The smooth part is a sum of these, whose variances fall as a power of `spectrum`."""

    values: np.ndarray  # (shape, experiment, output), each with a mean square of 1
    spectrum: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, measurements: Measurements) -> "Shapes":
        """The leading eigenfunctions of an exponential kernel along each axis."""
        design, layout = posterior.inputs.design(measurements.codes), posterior.response.layout
        distances = np.linalg.norm(design[:, None] - design, axis=2)
        spectrum, vectors = np.linalg.eigh(np.exp(-distances / LENGTH))
        shapes = cls(vectors.T * np.sqrt(len(design)), spectrum / spectrum[-1])._leading()
        for size in layout.shape if layout else measurements.values.shape[1:]:
            orders = np.arange(min(size, MAX_SHAPES))
            waves = np.cos(np.pi * np.outer(orders, np.arange(size) + 0.5) / size)
            waves[1:] *= np.sqrt(2)
            products = np.kron(shapes.values, waves), np.kron(shapes.spectrum, 1 / (1 + orders**2))
            shapes = cls(*products)._leading()
        return shapes._replace(values=shapes.values.reshape(-1, *measurements.values.shape))

    def _leading(self) -> "Shapes":
        order = np.argsort(-self.spectrum, kind="stable")[:MAX_SHAPES]
        order = order[self.spectrum[order] > 1e-9]
        return Shapes(self.values[order], self.spectrum[order])


def size(z: Any, xp: Any = jnp) -> Any:
    """Return the discrepancy's sd over the outputs' sd. Its three scores end z (m, unknowns)."""
    return USUAL_SHARE * xp.exp(LOG_SD * z[:, -3])


def sds(z: Any, spectrum: Any) -> tuple[Any, Any]:
    """Return the sd of the white part (m,), and that of each shape (m, shape)."""
    white, weights = ndtr(z[:, -2]) ** 2, spectrum ** (3 * ndtr(z[:, -1:]))
    weights *= (1 - white[:, None]) / weights.sum(axis=1, keepdims=True)
    return size(z) * jnp.sqrt(white), size(z)[:, None] * jnp.sqrt(weights)
