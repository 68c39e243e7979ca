"""The posterior of the unknown inputs, and draws of what they predict."""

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
from bppr_jax.posterior.calibration.likelihood import Likelihood, across_experiments
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.calibration.surrogate import OutputTransform
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.run.host.settings import double_precision

CHAINS, ROUNDS = 4, 2
# The most numbers in the posterior predictive, which is thinned to keep to it.
MAX_PREDICTED = 2**25


def calibrate(
    emulation: Emulation,
    measurements: Measurements,
    domain: Domain,
    rng: np.random.Generator,
    progress_bar: bool,
) -> Any:
    likelihood = Likelihood.of(emulation, domain.bounded(), measurements)
    unknowns = Unknowns.of(emulation.posterior.inputs, domain, measurements)
    arrays, size = (likelihood, unknowns), len(unknowns.stepped) + likelihood.num_nuisance
    with _progress(progress_bar) as report:
        samples = tempering.sample(
            _log_likelihood, emulation.output_transform, arrays, size, ROUNDS, rng, report
        )
    # A chain is a run of neighbours, so that R-hat and ESS see any reliance on a few ancestors.
    z = samples.z.swapaxes(0, 1).reshape(-1, size)
    points = unknowns.points(z, measurements)
    codes, nuisance = domain.codes(points), z[:, -likelihood.num_nuisance :]
    learnt = None if likelihood.learnt is None else discrepancy.size(z, np)
    notes = checks.warn_if_unreliable(
        emulation, likelihood, domain, measurements, points, learnt, samples.mixed
    )
    every = min(
        1 << (len(z) * measurements.values.size // MAX_PREDICTED).bit_length(), len(z) // CHAINS
    )
    f, y = _predictions(emulation, likelihood, measurements, codes[::every], nuisance[::every], rng)
    prior = unknowns.points(rng.standard_normal(z.shape), measurements)
    draws = export.Draws(CHAINS, codes, domain.codes(prior), learnt, f, y, every)
    return export.to_arviz(emulation, domain, measurements, draws, notes)


def _log_likelihood(transform: OutputTransform, arrays: Any, z: Array) -> Array:
    likelihood, unknowns = arrays
    count = len(unknowns.stepped)
    misfit = likelihood.misfits(transform, unknowns.design(z[:, :count]), z[:, count:])
    return -(misfit.along + misfit.across + misfit.log_det) / 2


def _predictions(
    emulation: Emulation,
    likelihood: Likelihood,
    measurements: Measurements,
    codes: np.ndarray,
    nuisance: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """(draw, experiment, output): runs of the simulator, and new measurements of them."""
    transform, normal = emulation.output_transform, rng.standard_normal
    design = emulation.posterior.inputs.design(measurements.in_experiments(codes))
    mean, scales = likelihood.at(transform, design, nuisance)[:2]
    coupled = normal(mean.shape) @ likelihood.coupling.T * scales[:, None]
    working = mean + np.einsum("cef,mfc->mec", likelihood.spread.roots, coupled)
    (factors, rest), shape = emulation.missed, (len(codes), *measurements.values.shape)
    missed = across_experiments(likelihood.spread).T @ normal((*shape[:2], len(factors))) @ factors
    f = emulation.surrogate.outputs(transform, working, missed + rest * normal(shape), np)
    y = f + measurements.stated_sd * normal(shape)
    if likelihood.learnt is not None:
        shapes = discrepancy.Shapes.of(emulation.posterior, measurements)
        with double_precision():
            white, smooth = jax.device_get(discrepancy.sds(nuisance, shapes.spectrum))
        smooth = np.tensordot(smooth * normal(smooth.shape), shapes.values, 1)
        y += emulation.sizes * (smooth + white[:, None, None] * normal(shape))
    absent = emulation.posterior.response.absent
    return np.where(absent, np.nan, f), np.where(absent, np.nan, y)


@contextmanager
def _progress(enabled: bool) -> Iterator[Callable[[float], None]]:
    """The bar follows the log of the inverse temperature, from its first rise to 1."""
    if not enabled:
        yield lambda beta: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar
        from tqdm.auto import tqdm

    logs: list[float] = []
    with tqdm(total=100, desc="calibrating", bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def report(beta: float) -> None:
            logs.append(np.log(beta) - 1)
            bar.update(int(90 * (1 - (logs[-1] + 1) / logs[0])) - bar.n)

        yield report
        bar.update(100 - bar.n)
