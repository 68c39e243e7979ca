"""Cross-validation by refitting, since ridges, kernels and transforms all learn from each row.

A job is the checked data and options of one fit, and its codes are the rows of X as numbers, with a
category as its level's index. Scores are measures of how well the held-out rows are predicted.
"""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.joining import remade_job
from bppr_jax.config.options import Options
from bppr_jax.data import DataError
from bppr_jax.data.errors import warn
from bppr_jax.data.limits import MIN_ROWS
from bppr_jax.data.repeats import input_groups, originals
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.validation import representation
from bppr_jax.posterior.validation.scoring import predictions, scores
from bppr_jax.posterior.validation.verdict import verdict
from bppr_jax.run.fitting.runner import complete_runs

if TYPE_CHECKING:
    import xarray as xr

# A fold is fitted with half as many chains as the fit, and this share of its samples.
SAMPLE_SHARE = 0.6
# It is thinned less if it would otherwise keep fewer draws than this.
MIN_DRAWS = 100
# If X has fewer distinct rows than this, new rows are taken to repeat them, so replicates may be
# split among the folds.
MIN_DISTINCT_INPUTS = 20


def cross_validate(
    job: Job,
    domain: Domain,
    folds: int,
    groups: np.ndarray | None,
    prob: float,
    rng: np.random.Generator,
    progress_bar: bool,
) -> "xr.Dataset":
    """Score every training row by a fit without its fold.

    `domain` is the region of the inputs where the fit will be used. If the folds' fits are far less
    certain there than at the held-out rows, the scores flatter the fit, and a warning says so.
    """
    assigned = assign_folds(job, folds, rng, groups)
    runs = complete_runs(fold_jobs(job, assigned), progress_bar=progress_bar)
    points = domain.sample(representation.NUM_POINTS, np.random.default_rng(0))
    new_runs = job.inputs.to_frame(domain.codes(points))
    scales = job.precisions()[0] ** -0.5
    # For every row: the mean, the sd, the two ends of the interval and the CRPS.
    predicted = np.empty((5, *job.Y.shape))
    comparisons = []
    for fold, run in enumerate(runs):
        posterior, held_out = run.posterior, assigned == fold
        codes = posterior.inputs.codes(job.inputs.to_frame(job.codes[held_out]))
        # A fold's σ belongs to the mean weight of the rows that it was fitted to.
        unit = np.median(posterior.noise.row_scales / scales[~held_out])
        noise = RowNoise(posterior.noise.kind, unit * scales[held_out])
        predicted[:, held_out] = predictions(posterior, codes, job.Y[held_out], noise, prob, rng)
        domain_codes = posterior.inputs.codes(new_runs)
        comparisons.append(representation.Comparison.of(posterior, codes, domain_codes))
    sd_ratio, distance_ratio = representation.ratios(comparisons)
    caveat = representation.why_unrepresentative(
        job.inputs, job.codes, assigned, sd_ratio, distance_ratio
    )
    method = f"{folds}-fold cross-validation" + ("" if groups is None else " by group")
    rows = job.rows.positions(len(job.Y))
    data = scores(job.response, job.Y, predicted, rows, prob, method=method, sd_ratio=sd_ratio)
    data.attrs["verdict"] = verdict(data, job.options.likelihood == "student", caveat)
    if caveat:
        warn(
            f"The folds do not represent the domain, so their scores may be far too good: {caveat}."
        )
    return data.assign_coords(fold=("row", assigned))


def assign_folds(
    job: Job, folds: int, rng: np.random.Generator, groups: np.ndarray | None = None
) -> np.ndarray:
    """Return every training row's fold. Groups stay together, and two classes are spread evenly."""
    kind = "different rows" if groups is None else "groups"
    groups = _replicates(job, folds) if groups is None else groups
    if folds > (count := groups.max() + 1):
        raise ValueError(f"folds is {folds}, but the fit has only {count} {kind}.")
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


def _replicates(job: Job, folds: int) -> np.ndarray:
    """Return the default groups, which keep together the rows that have the same X.

    If X has few distinct rows, only the rows that have the same y as well are kept together.
    """
    groups = input_groups(job.codes)
    if groups.max() + 1 >= max(MIN_DISTINCT_INPUTS, folds):
        return groups
    if job.response.classes:  # A row of weight k is fitted as k copies, which stay together.
        first_rows = job.rows.positions(len(job.Y))
    else:
        first_rows = originals(job.codes, job.Y, np.ones(len(job.Y)))
    return np.unique(first_rows, return_inverse=True)[1]


def fold_jobs(job: Job, assigned: np.ndarray) -> list[Job]:
    """Return a job for each fold.

    All keep the fit's prior and sampler, even where a fit of fewer rows would have chosen others.
    """

    def remade(rows: np.ndarray) -> Job:
        frame = job.inputs.to_frame(job.codes[rows])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the fit has given them
            return remade_job(job, frame, job.Y[rows], job.rows.take(rows))

    # A fit that `Fit.update` has added rows to may have had only a brief warm-up, which is too
    # short for chains that start afresh. Its options are then worked out again from all its rows.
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
        max_ridges = min(options.prior.max_ridges or 0, part.options.prior.max_ridges or 0)
        fold_options = replace(
            options,
            method=replace(options.method, response=part.options.method.response),
            prior=replace(options.prior, max_ridges=max_ridges),
            request=part.options.request,
        )
        jobs.append(replace(part, options=fold_options))
    return jobs


def _shortened(options: Options) -> Options:
    """Return the options of a fold's shorter fit."""
    chains = math.ceil(options.num_chains / 2)
    share = options.num_chains / (2 * chains)
    samples = math.ceil(SAMPLE_SHARE * share * options.num_samples)
    return replace(
        options,
        num_chains=chains,
        num_warmup=round(share * options.num_warmup),
        max_warmup=round(share * options.max_warmup),
        num_samples=samples,
        max_samples=samples,
        thinning=max(min(options.thinning, samples // math.ceil(MIN_DRAWS / chains)), 1),
    )
