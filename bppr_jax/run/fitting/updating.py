"""The job of a fit's rows and further ones, with chains that start where the fit's ended.

The job is the one that `fit` would make today from the same options, so it has the same posterior.

A job is the checked data and options of a fit. The kernel is that of its Gaussian process, and a
warp is a transform that draws in an input's long tail.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.joining import joined_job
from bppr_jax.config.options import Options
from bppr_jax.mcmc.initialisation.transfer import transfer_chain
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model.terms import ColumnChange
from bppr_jax.run.engine.tasks import Progress
from bppr_jax.run.fitting.scales import keep_scales, learn_scales

# An update is brief if at most BRIEF_SHARE of all the rows have been added since the last full
# warm-up. Its warm-up is then in proportion to the share of new rows, but at least LEAST_WARMUP of
# the usual, and it takes the share SAMPLES of the usual samples.
BRIEF_SHARE, LEAST_WARMUP, SAMPLES = 0.25, 0.2, 0.28
# Whenever a further RESTART_SHARE of the rows has been added, the kernel and the noise start anew.
# A kernel that was fitted to few rows may have taken signal for noise, and can trap the chains.
RESTART_SHARE = 0.1


def plan_update(
    old: Job, chains_ended: list[Progress], X: Any, y: Any, weights: Any, noise_sd: Any
) -> tuple[Job, list[Progress]]:
    """Return the job of all the rows, and the first state of each of its chains."""
    job = joined_job(old, X, y, weights, noise_sd)
    # `rows_since` counts the rows that were added since the last full warm-up.
    added, before = len(job.Y) - len(old.Y), old.options.rows_since
    share_before, share_now = before / len(old.Y), (before + added) / len(job.Y)
    alike = _kind(old) == _kind(job)
    brief = alike and share_now <= BRIEF_SHARE and bool(old.response.component_sd.any())
    keeps_kernel = brief and share_before // RESTART_SHARE == share_now // RESTART_SHARE
    # A brief update also keeps the transform of y and the warps of X that were chosen before.
    job = keep_scales(job, old) if brief else learn_scales(job)
    options = job.options
    if brief:
        share = added / len(job.Y) if keeps_kernel else share_now
        options = replace(_brief(options, share), rows_since=before + added)
    chains = min(options.num_chains, old.options.num_chains)
    options = replace(options, num_chains=chains, updates=old.options.updates + 1)
    job, starts = replace(job, options=options), []
    change = _column_change(old, job)
    for position, task in enumerate(job.tasks()):
        component, chain = divmod(position, chains)
        component = min(component, len(old.response.loadings) - 1)
        ended = chains_ended[component * old.options.num_chains + chain].chain
        warmup = Warmup.after_new_rows(task.search) if keeps_kernel else Warmup()
        start = transfer_chain(
            ended,
            change,
            task.sampler.structure,
            task.problem,
            task.initial_values.rows,
            options.method.replicas,
            keeps_residual=keeps_kernel,
            rng=np.random.default_rng(task.key),
        )
        starts.append(Progress(start, warmup=warmup))
    return job, starts


def _kind(job: Job) -> tuple[bool, int | None]:
    """Return whether a job samples a kernel, and the number of its kernel's projections, if any."""
    method = job.options.method
    hyperprior = method.residual.hyperprior or (method.search and method.search.hyperprior)
    return bool(method.residual.hyperprior), hyperprior.num_projections if hyperprior else None


def _brief(options: Options, share: float) -> Options:
    """Shorten the warm-up and the run, for an update in which this share of the rows is new."""
    unit = options.method.sweep_length
    warmup = round(options.num_warmup * max(share / BRIEF_SHARE, LEAST_WARMUP) / unit) * unit
    samples, thinning = options.num_samples, options.thinning
    if options.request.num_samples is None and options.request.thinning is None and thinning > 1:
        samples, thinning = round(SAMPLES * samples), thinning // 2
        if options.method.residual.hyperprior:
            # Every draw ends a sweep, and more sweeps would bring more costly kernel updates.
            thinning = min(max(thinning, unit), samples)
    return replace(
        options, num_warmup=warmup, num_samples=samples, max_samples=samples, thinning=thinning
    )


def _column_change(old: Job, new: Job) -> ColumnChange:
    """Return where each old design column now is, and the factor on a slope along it."""
    places, slope_factors = [], []
    for before, now in zip(old.inputs.features, new.inputs.features, strict=True):
        names = [column.name for column in now.terms]
        for column in before.terms:
            # An input with two distinct values is one dummy. A third value makes it numeric, and
            # its one column then has another name.
            places.append(now.columns[names.index(column.name) if column.name in names else 0])
            straight = not (column.is_dummy or before.warp or now.warp)
            slope_factors.append(now.scale / before.scale if straight else 1.0)
    return ColumnChange(
        new_columns=np.array(places, int),
        slope_factors=np.array(slope_factors),
        old_design=old.inputs.design(old.codes),
        new_design=new.inputs.design(new.codes),
    )
