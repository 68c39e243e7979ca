"""Cross-validation by refitting. Ridges, kernels, scales and components all learn from a row."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.joining import remade_job
from bppr_jax.config.options import Options
from bppr_jax.data import DataError
from bppr_jax.data.limits import MIN_ROWS
from bppr_jax.data.repeats import input_groups, originals
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.validation.scoring import predictions, scores
from bppr_jax.run.fitting.gathering import gather
from bppr_jax.run.fitting.runner import complete_runs

if TYPE_CHECKING:
    import xarray as xr

# A fold has half the fit's chains, with its warm-up and this share of its samples,
SAMPLES = 0.6
# and keeps at least so many draws, since fewer would give intervals that are too short.
LEAST_DRAWS = 100
# With fewer different inputs, a new row is taken to have one of them again.
LEAST_INPUTS = 20


def cross_validate(
    job: Job, folds: int, prob: float, rng: np.random.Generator, progress_bar: bool
) -> "xr.Dataset":
    assigned = assign_folds(job, folds, rng)
    runs = complete_runs(fold_jobs(job, assigned), progress_bar=progress_bar)
    scales, found = job.precisions()[0] ** -0.5, np.empty((5, *job.Y.shape))
    for fold, run in enumerate(runs):
        posterior, held = gather(*run), assigned == fold
        codes = posterior.inputs.codes(job.inputs.to_frame(job.codes[held]))
        # A fold's σ belongs to the mean weight of its own rows.
        unit = np.median(posterior.noise.row_scales / scales[~held])
        noise = RowNoise(posterior.noise.kind, unit * scales[held])
        found[:, held] = predictions(posterior, codes, job.Y[held], noise, prob, rng)
    rows = job.rows.positions(len(job.Y))
    data = scores(job.response, job.Y, found, rows, prob, method=f"{folds}-fold cross-validation")
    return data.assign_coords(fold=("row", assigned))


def assign_folds(job: Job, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each training row's. Runs at one input stay together, and two classes are spread evenly."""
    groups = input_groups(job.codes)
    if groups.max() + 1 < max(LEAST_INPUTS, folds):
        copies = originals(job.codes, job.Y, np.ones(len(job.Y)))
        # A row of classes that has a count was repeated.
        own = job.rows.positions(len(job.Y)) if job.response.classes else copies
        groups = np.unique(own, return_inverse=True)[1]
    if folds > (count := groups.max() + 1):
        raise ValueError(f"folds is {folds}, but the fit has only {count} different rows.")
    order = rng.permutation(count)
    if job.response.classes:
        shares = np.bincount(groups, job.Y[:, 0]) / np.bincount(groups)
        order = order[np.argsort(shares[order], kind="stable")]
    assigned = (np.argsort(order) % folds)[groups]
    if (fewest := len(groups) - np.bincount(assigned).max()) < MIN_ROWS:
        raise DataError(
            f"With {folds} folds, one would be fitted on {fewest} rows, while a fit needs at least "
            f"{MIN_ROWS}. Use more folds, or validate on test rows."
        )
    return assigned


def fold_jobs(job: Job, assigned: np.ndarray) -> list[Job]:
    """They have the fit's own model, even where fewer rows would be given another."""

    def remade(rows: np.ndarray) -> Job:
        frame = job.inputs.to_frame(job.codes[rows])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the fit has given them
            return remade_job(job, frame, job.Y[rows], job.rows.take(rows))

    # The brief warm-up of an update is too short for chains that start afresh.
    whole = remade(np.arange(len(job.Y))) if job.options.rows_since else job
    options, jobs = _shortened(whole.options), []
    for fold in range(assigned.max() + 1):
        try:
            part = remade(np.flatnonzero(assigned != fold))
        except DataError as error:
            raise DataError(
                f"The rows outside fold {fold} cannot be fitted, so use more folds, or validate on "
                f"test rows. {error}"
            ) from None
        own = part.options
        most = min(options.prior.max_ridges or 0, own.prior.max_ridges or 0)
        method = replace(options.method, response=own.method.response)
        prior = replace(options.prior, max_ridges=most)
        jobs.append(
            replace(part, options=replace(options, method=method, prior=prior, request=own.request))
        )
    return jobs


def _shortened(options: Options) -> Options:
    chains = math.ceil(options.num_chains / 2)
    share = options.num_chains / (2 * chains)
    samples = math.ceil(SAMPLES * share * options.num_samples)
    return replace(
        options,
        num_chains=chains,
        num_warmup=round(share * options.num_warmup),
        max_warmup=round(share * options.max_warmup),
        num_samples=samples,
        max_samples=samples,
        thinning=max(min(options.thinning, samples // math.ceil(LEAST_DRAWS / chains)), 1),
    )
