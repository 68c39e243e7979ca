"""History matching: how implausible inputs are, and where those lie that are not ruled out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import tempering
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.likelihood import Likelihood
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.posterior.function.fitted import require_finite

CUTOFF = 3.0
# An input that is ruled out is lost for good, so the size of the emulator's error is taken to be
# this many prior sds above its usual value.
CAUTION = 2.0
# While sampling, the density falls off beyond the cut-off over this distance, in sds.
SOFTNESS = 0.1
ROWS = 4096


def implausibility(
    emulation: Emulation, measurements: Measurements, codes: np.ndarray
) -> np.ndarray:
    """Return each row's implausibility, which does not depend on the domain that is searched."""
    likelihood = _likelihood(emulation, measurements)
    squares = sums_of_squares(emulation, likelihood, measurements, codes)[0]
    return in_sds(squares, len(likelihood.basis))


def not_ruled_out(
    emulation: Emulation,
    measurements: Measurements,
    domain: Domain,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Points of the unit cube, spread evenly over what is left of it and a little beyond.

    If nothing is left, they gather where the implausibility is least.
    """
    from scipy.special import chdtri, ndtr

    likelihood = _likelihood(emulation, measurements)
    unknowns = Unknowns.of(emulation.posterior.inputs, domain, measurements)
    radius = np.sqrt(chdtri(len(likelihood.basis), 2 * ndtr(-CUTOFF)))
    arrays, size = (likelihood, unknowns, radius), len(unknowns.stepped)
    samples = tempering.sample(_within, emulation.output_transform, arrays, size, rounds, rng)
    return unknowns.points(samples.z.reshape(-1, size), measurements)


def sums_of_squares(
    emulation: Emulation, likelihood: Likelihood, measurements: Measurements, codes: np.ndarray
) -> np.ndarray:
    """(2, m): of the misfit along the components, and across them."""
    squares, design = np.empty((2, len(codes))), emulation.posterior.inputs.design
    for start in range(0, len(codes), ROWS):
        rows = design(measurements.in_experiments(codes[start : start + ROWS]))
        misfit = likelihood.at(emulation.output_transform, rows, np.full((len(rows), 1), CAUTION))
        squares[:, start : start + ROWS] = misfit.along, misfit.across
    require_finite(squares[..., None], 0)
    return squares


def in_sds(squares: np.ndarray, count: int) -> np.ndarray:
    """Return the z-score with the two-sided p-value of a χ² with `count` degrees of freedom."""
    from scipy.special import gammaincc, gammaln, ndtri_exp

    a, x = count / 2, np.asarray(squares) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = gammaincc(a, x)
        # Where that underflows, the start of its continued fraction is exact enough.
        far = a * np.log(x) - x - gammaln(a) - np.log(x + 1 - a)
        return np.abs(ndtri_exp(np.where(chance > 1e-290, np.log(chance), far) - np.log(2)))


def _likelihood(emulation: Emulation, measurements: Measurements) -> Likelihood:
    if measurements.discrepancy is None:
        raise ValueError(
            'History matching does not work with discrepancy="learn". Give its sd, such as the one '
            "that calibrating finds."
        )
    return Likelihood.of(
        emulation, Domain.as_prior(emulation.posterior, None, None).bounded(), measurements
    )


def _within(transform: OutputTransform, arrays: Any, z: Array) -> Array:
    likelihood, unknowns, radius = arrays
    misfit = likelihood.misfits(transform, unknowns.design(z), jnp.full((len(z), 1), CAUTION))
    return -((jnp.maximum(jnp.sqrt(misfit.along) - radius, 0) / SOFTNESS) ** 2) / 2
