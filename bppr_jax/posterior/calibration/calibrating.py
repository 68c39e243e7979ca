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
from bppr_jax.posterior.calibration.observations import Seen
from bppr_jax.posterior.calibration.surrogate import Form
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.run.host.settings import double_precision

CHAINS, ROUNDS = 4, 2
# The most numbers in the posterior predictive, which is thinned to keep to it.
MAX_PREDICTED = 2**25


def calibrate(
    emulation: Emulation, seen: Seen, domain: Domain, rng: np.random.Generator, progress_bar: bool
) -> Any:
    likelihood = Likelihood.of(emulation, domain.bounded(), seen)
    unknowns = Unknowns.of(emulation.posterior.inputs, domain, seen)
    arrays, size = (likelihood, unknowns), len(unknowns.stepped) + likelihood.num_further
    with _progress(progress_bar) as report:
        cloud = tempering.sample(_log_likelihood, emulation.form, arrays, size, ROUNDS, rng, report)
    # A chain is a run of neighbours, so that R-hat and ESS see any reliance on a few ancestors.
    z = cloud.z.swapaxes(0, 1).reshape(-1, size)
    points = unknowns.points(z, seen)
    codes, further = domain.codes(points), z[:, -likelihood.num_further :]
    learnt = None if likelihood.learnt is None else discrepancy.size(z, np)
    notes = checks.warn_if_unreliable(
        emulation, likelihood, domain, seen, points, learnt, cloud.mixed
    )
    every = min(1 << (len(z) * seen.values.size // MAX_PREDICTED).bit_length(), len(z) // CHAINS)
    f, y = _predictions(emulation, likelihood, seen, codes[::every], further[::every], rng)
    prior = unknowns.points(rng.standard_normal(z.shape), seen)
    draws = export.Draws(CHAINS, codes, domain.codes(prior), learnt, f, y, every)
    return export.to_arviz(emulation, domain, seen, draws, notes)


def _log_likelihood(form: Form, arrays: Any, z: Array) -> Array:
    likelihood, unknowns = arrays
    count = len(unknowns.stepped)
    misfit = likelihood.misfits(form, unknowns.design(z[:, :count]), z[:, count:])
    return -(misfit.along + misfit.across + misfit.log_det) / 2


def _predictions(
    emulation: Emulation,
    likelihood: Likelihood,
    seen: Seen,
    codes: np.ndarray,
    further: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """(draw, experiment, output): runs of the simulator, and new measurements of them."""
    form, normal = emulation.form, rng.standard_normal
    design = emulation.posterior.inputs.design(seen.in_experiments(codes))
    mean, scales = likelihood.at(form, design, further)[:2]
    coupled = normal(mean.shape) @ likelihood.coupling.T * scales[:, None]
    working = mean + np.einsum("cef,mfc->mec", likelihood.spread.roots, coupled)
    (factors, rest), shape = emulation.missed, (len(codes), *seen.values.shape)
    missed = across_experiments(likelihood.spread).T @ normal((*shape[:2], len(factors))) @ factors
    f = emulation.surrogate.outputs(form, working, missed + rest * normal(shape), np)
    y = f + seen.stated_sd * normal(shape)
    if likelihood.learnt is not None:
        shapes = discrepancy.Shapes.of(emulation.posterior, seen)
        with double_precision():
            white, smooth = jax.device_get(discrepancy.sds(further, shapes.spectrum))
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
