"""History matching: how implausible inputs are, and where those lie that are not ruled out.

The *implausibility* of a row of inputs is the Mahalanobis distance between its prediction and the
observations, expressed as the z-score with the same p-value. It is measured *inside* the subspace
that the emulator's error spans. *Codes* are rows of inputs, with numbers as they are and categories
as level indices. The *domain* is the inputs' assumed distribution, and a *point* of the unit cube
holds each input's cumulative probability under it.
"""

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

# A row of inputs is ruled out if its implausibility is above this.
CUTOFF = 3.0
# A row that is ruled out is lost for good. So the nuisance parameter for the size of the
# emulator's error is fixed at this cautious normal score.
ERROR_SIZE_SCORE = 2.0
# While sampling, the density falls off beyond the cutoff over this distance, in sds.
SOFTNESS = 0.1
BLOCK_ROWS = 4096


def implausibility(
    emulation: Emulation, measurements: Measurements, codes: np.ndarray
) -> np.ndarray:
    """Return each row's implausibility, which does not depend on the domain that is searched."""
    likelihood = _likelihood(emulation, measurements)
    squares = sums_of_squares(emulation, likelihood, measurements, codes)[0]
    return chi_squared_to_z(squares, len(likelihood.basis))


def not_ruled_out(
    emulation: Emulation,
    measurements: Measurements,
    domain: Domain,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Sample points of the unit cube evenly from the plausible region, and just beyond it.

    If everything is ruled out, they gather where the implausibility is least.
    """
    from scipy.special import chdtri, ndtr

    likelihood = _likelihood(emulation, measurements)
    unknowns = Unknowns.of(emulation.posterior.inputs, domain, measurements)
    # This is the Mahalanobis distance at which the implausibility reaches the cutoff.
    radius = np.sqrt(chdtri(len(likelihood.basis), 2 * ndtr(-CUTOFF)))
    arrays, num_unknowns = (likelihood, unknowns, radius), unknowns.num_inputs
    samples = tempering.sample(
        _log_soft_indicator, emulation.output_transform, arrays, num_unknowns, rounds, rng
    )
    return unknowns.points(samples.z.reshape(-1, num_unknowns), measurements)


def sums_of_squares(
    emulation: Emulation, likelihood: Likelihood, measurements: Measurements, codes: np.ndarray
) -> np.ndarray:
    """Return (2, m): the squared misfit inside the likelihood's subspace, and outside it."""
    squares, design = np.empty((2, len(codes))), emulation.posterior.inputs.design
    for start in range(0, len(codes), BLOCK_ROWS):
        rows = design(measurements.in_experiments(codes[start : start + BLOCK_ROWS]))
        misfit = likelihood.misfit_on_host(
            emulation.output_transform, rows, np.full((len(rows), 1), ERROR_SIZE_SCORE)
        )
        squares[:, start : start + BLOCK_ROWS] = misfit.inside_squares, misfit.outside_squares
    require_finite(squares[..., None], 0)
    return squares


def chi_squared_to_z(squares: np.ndarray, degrees: int) -> np.ndarray:
    """Return the z-score with the two-sided p-value of a χ² with these degrees of freedom."""
    from scipy.special import gammaincc, gammaln, ndtri_exp

    a, x = degrees / 2, np.asarray(squares) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = gammaincc(a, x)
        # Where that underflows, the start of its continued fraction is exact enough.
        log_tail = a * np.log(x) - x - gammaln(a) - np.log(x + 1 - a)
        log_p_value = np.where(p_value > 1e-290, np.log(p_value), log_tail)
        return np.abs(ndtri_exp(log_p_value - np.log(2)))


def _likelihood(emulation: Emulation, measurements: Measurements) -> Likelihood:
    """Return the likelihood for history matching, with errors averaged over the default prior."""
    if measurements.discrepancy is None:
        raise ValueError(
            'History matching does not work with discrepancy="learn". Give its sd, such as the one '
            "that calibrating finds."
        )
    return Likelihood.of(
        emulation, Domain.as_prior(emulation.posterior, None, None).bounded(), measurements
    )


def _log_soft_indicator(transform: OutputTransform, arrays: Any, z: Array) -> Array:
    """Return a log density that is flat where the misfit is within a radius, and then falls."""
    likelihood, unknowns, radius = arrays
    misfit = likelihood.misfit_in_blocks(
        transform, unknowns.design(z), jnp.full((len(z), 1), ERROR_SIZE_SCORE)
    )
    overshoot = jnp.maximum(jnp.sqrt(misfit.inside_squares) - radius, 0)
    return -((overshoot / SOFTNESS) ** 2) / 2
