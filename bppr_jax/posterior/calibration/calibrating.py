"""The posterior of the unknown inputs, and draws of what they predict.

The sampler's position z holds a standard normal score for each unknown input, and then for each
*nuisance* parameter: the size of the emulator's error and any learnt discrepancy. An *experiment*
is one setting of the known inputs at which outputs were measured; the unknown inputs are the same
in all. *Codes* are rows of inputs, with numbers as they are and categories as level indices.
Several outputs are fitted through a few principal *components*, and the *truncation error* is what
those leave out.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import checks, discrepancy, export, tempering
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.likelihood import Likelihood, truncation_correlation_root
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.run.host.settings import double_precision

# The particles are collected in NUM_ROUNDS rounds, and reported as NUM_CHAINS chains.
NUM_CHAINS, NUM_ROUNDS = 4, 2
# The posterior predictive is thinned so that it holds at most this many numbers.
MAX_PREDICTED = 2**25


def calibrate(
    emulation: Emulation,
    measurements: Measurements,
    domain: Domain,
    rng: np.random.Generator,
    progress_bar: bool,
) -> Any:
    """Sample the unknown inputs under the prior `domain`, and return the draws for ArviZ."""
    likelihood = Likelihood.of(emulation, domain.bounded(), measurements)
    unknowns = Unknowns.of(emulation.posterior.inputs, domain, measurements)
    num_unknowns = unknowns.num_inputs + likelihood.num_nuisance
    transform, arrays = emulation.output_transform, (likelihood, unknowns)
    with _progress(progress_bar) as report:
        samples = tempering.sample(
            _log_likelihood, transform, arrays, num_unknowns, NUM_ROUNDS, rng, report
        )
    # Neighbouring particles share ancestors. Keeping them in one chain lets R-hat and the effective
    # sample size show whether the sample descends from only a few.
    z = samples.z.swapaxes(0, 1).reshape(-1, num_unknowns)
    points = unknowns.points(z, measurements)
    codes, nuisance = domain.codes(points), z[:, unknowns.num_inputs :]
    discrepancy_sd = None
    if likelihood.learnt_discrepancy is not None:
        discrepancy_sd = discrepancy.relative_sd(z, np)
    notes = checks.warn_if_unreliable(
        emulation, likelihood, domain, measurements, points, discrepancy_sd, samples.has_mixed
    )

    excess = len(z) * measurements.values.size // MAX_PREDICTED
    thinning = min(2 ** excess.bit_length(), len(z) // NUM_CHAINS)
    f, y = _predictions(
        emulation, likelihood, measurements, codes[::thinning], nuisance[::thinning], rng
    )
    prior_codes = domain.codes(unknowns.points(rng.standard_normal(z.shape), measurements))
    draws = export.Draws(NUM_CHAINS, codes, prior_codes, discrepancy_sd, f, y, thinning)
    return export.to_arviz(emulation, domain, measurements, draws, notes)


def _log_likelihood(transform: OutputTransform, arrays: Any, z: Array) -> Array:
    """Return the log likelihood, up to a constant, at the normal scores z (m, unknown)."""
    likelihood, unknowns = arrays
    inputs, nuisance = z[:, : unknowns.num_inputs], z[:, unknowns.num_inputs :]
    misfit = likelihood.misfit_in_blocks(transform, unknowns.design(inputs), nuisance)
    return -(misfit.inside_squares + misfit.outside_squares + misfit.log_det) / 2


def _predictions(
    emulation: Emulation,
    likelihood: Likelihood,
    measurements: Measurements,
    codes: np.ndarray,
    nuisance: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the simulator's outputs f, and new measurements y: (draw, experiment, output)."""
    transform, normal = emulation.output_transform, rng.standard_normal
    shape = (len(codes), *measurements.values.shape)
    design = emulation.posterior.inputs.design(measurements.in_experiments(codes))
    misfit = likelihood.misfit_on_host(transform, design, nuisance)

    # The emulator's error is correlated between components, and then between experiments.
    errors = normal(misfit.mean.shape) @ likelihood.component_cholesky.T * misfit.scales[:, None]
    errors = np.einsum("cef,mfc->mec", likelihood.error_covariance.square_roots, errors)
    factors, independent_sd = emulation.truncation_error
    correlation_root = truncation_correlation_root(likelihood.error_covariance)
    truncation_error = correlation_root.T @ normal((*shape[:2], len(factors))) @ factors
    truncation_error = truncation_error + independent_sd * normal(shape)
    f = emulation.surrogate.outputs(transform, misfit.mean + errors, truncation_error, np)

    y = f + measurements.stated_sd * normal(shape)
    if likelihood.learnt_discrepancy is not None:
        basis = discrepancy.SmoothBasis.of(emulation.posterior, measurements)
        with double_precision():
            white_sd, smooth_sds = jax.device_get(discrepancy.sds(nuisance, basis.spectrum))
        smooth = np.tensordot(smooth_sds * normal(smooth_sds.shape), basis.values, 1)
        white = white_sd[:, None, None] * normal(shape)
        y += emulation.output_sds * (smooth + white)
    absent = emulation.posterior.response.absent
    return np.where(absent, np.nan, f), np.where(absent, np.nan, y)


@contextmanager
def _progress(enabled: bool) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that reports each inverse temperature to it.

    The bar follows the log of the inverse temperature, from its first rise to 1. Its last tenth
    stands for the moves at the final temperature.
    """
    if not enabled:
        yield lambda beta: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar
        from tqdm.auto import tqdm

    log_betas: list[float] = []
    with tqdm(total=100, desc="calibrating", bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def report(beta: float) -> None:
            log_betas.append(np.log(beta))
            # The bar starts a little before the first beta, which may already be 1.
            remaining = log_betas[-1] / (log_betas[0] - 1)
            bar.update(int(90 * (1 - remaining)) - bar.n)

        yield report
        bar.update(100 - bar.n)
