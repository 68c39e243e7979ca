"""The job of a fit's rows and further ones, with chains that start where the fit's ended.

The job is the one that `fit` would make today from the same options, so it has the same posterior.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.joining import joined_job
from bppr_jax.config.options import Options
from bppr_jax.data import InputEncoding
from bppr_jax.mcmc.capacity import capacity, first_capacity, with_capacity
from bppr_jax.mcmc.chain import Chain, initial_chain
from bppr_jax.mcmc.warmup.stages import Warmup
from bppr_jax.model import boxes
from bppr_jax.model.draw import pad_axis
from bppr_jax.run.engine.lane import Progress, Task
from bppr_jax.run.fitting.scales import keep_scales, learn_scales

# An update is brief if at most BRIEF_SHARE of all the rows have been added since the last full
# warm-up. Its warm-up is then in proportion to the share of new rows, but at least LEAST_WARMUP of
# the usual, and it takes the share SAMPLES of the usual samples.
BRIEF_SHARE, LEAST_WARMUP, SAMPLES = 0.25, 0.2, 0.3
# Whenever a further KEPT_SHARE of the rows has been added, the kernel and the noise start afresh. A
# kernel that was fitted to few rows may have taken signal for noise, and can trap the chains.
KEPT_SHARE = 0.1


def plan_update(
    old: Job, lanes: list[Progress], X: Any, y: Any, weights: Any, noise_sd: Any
) -> tuple[Job, list[Progress]]:
    """Return the job of all the rows, and the state from which each of its chains starts."""
    job = joined_job(old, X, y, weights, noise_sd)
    added, before = len(job.Y) - len(old.Y), old.options.rows_since
    shares = before / len(old.Y), (before + added) / len(job.Y)
    alike = _kind(old) == _kind(job)
    brief = alike and shares[1] <= BRIEF_SHARE and bool(old.response.component_sd.any())
    kept = brief and shares[0] // KEPT_SHARE == shares[1] // KEPT_SHARE
    job = keep_scales(job, old) if brief else learn_scales(job)
    options = job.options
    if brief:
        share = added / len(job.Y) if kept else shares[1]
        options = replace(_brief(options, share), rows_since=before + added)
    chains = min(options.num_chains, old.options.num_chains)
    options = replace(options, num_chains=chains, updates=old.options.updates + 1)
    job, starts = replace(job, options=options), []
    for position, task in enumerate(job.tasks()):
        component, chain = divmod(position, chains)
        component = min(component, len(old.response.loadings) - 1)
        ended = lanes[component * old.options.num_chains + chain].chain
        warmup = Warmup.rested(task.search) if kept else Warmup()
        starts.append(Progress(_carried(ended, old, job, task, kept), warmup=warmup))
    return job, starts


def _kind(job: Job) -> tuple[bool, bool]:
    """Return whether a job has a Gaussian process, and whether that samples its kernel."""
    residual = job.options.method.residual
    return bool(residual.background), bool(residual.kernel_sampler)


def _brief(options: Options, share: float) -> Options:
    unit = options.method.sweep_length
    warmup = round(options.num_warmup * max(share / BRIEF_SHARE, LEAST_WARMUP) / unit) * unit
    samples, thinning = options.max_samples, options.thinning
    if options.request.num_samples is None and options.request.thinning is None and thinning > 1:
        samples, thinning = round(SAMPLES * samples), thinning // 2
    return replace(
        options, num_warmup=warmup, num_samples=samples, max_samples=samples, thinning=thinning
    )


def _carried(ended: Chain, old: Job, job: Job, task: Task, kept: bool) -> Chain:
    """Move a chain's state to the new design columns. If `kept`, its kernel and noise move too."""
    structure, problem, replicas = task.sampler.structure, task.problem, job.options.method.replicas
    places, slope_factors = _column_map(old.inputs, job.inputs)
    chain = initial_chain(structure, problem, replicas)
    if len(ended.tau) == replicas:
        chain = chain._replace(ladder=ended.ladder, log_step=ended.log_step)
    else:
        coldest = np.full(replicas, np.argmin(ended.ladder.rung))
        cold = jax.tree.map(lambda array: array[coldest], (ended.ridges, ended.tau, ended.kernels))
        ended = ended._replace(ridges=cold[0], tau=cold[1], kernels=cold[2])
    ridges: Any = ended.ridges
    widen = partial(pad_axis, axis=2, size=structure.input_slots)
    used = np.arange(ridges.inputs.shape[-1]) < ridges.size[..., None]
    direction = ridges.direction * np.append(slope_factors, 1)[ridges.inputs]
    direction /= np.maximum(np.linalg.norm(direction, axis=-1, keepdims=True), 1e-300)
    if ridges.box.any():
        edges = used & (ridges.box[..., None] > 0)
        direction[edges] = _cuts(old, job, places, ridges.inputs[edges], ridges.direction[edges])
    columns = (np.append(places, 0)[ridges.inputs] * used).astype(np.int32)
    ridges = ridges._replace(inputs=widen(columns), direction=widen(direction))

    def moved(slopes: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
        result = np.full((*slopes.shape[:-1], len(problem.x)), otherwise)
        result[..., places] = slopes[..., : len(places)] * slope_factors
        return result * (problem.input_weights > 0)

    residual = structure.residual
    if kept:
        chain = chain._replace(latent=residual.carried(problem, ended.latent, moved))
    if kept and residual.kernel_sampler and ended.kernels:
        chain = chain._replace(
            kernels=residual.kernel_sampler.carried(problem, ended.kernels, moved)
        )
    tau = np.minimum(ended.tau, structure.ridge_prior.max_tau(problem.num_rows) / 2)
    chain = chain._replace(ridges=ridges, tau=tau)
    return with_capacity(chain, max(capacity(chain), first_capacity(structure, problem)))


def _cuts(
    old: Job, job: Job, moved: np.ndarray, columns: np.ndarray, cuts: np.ndarray
) -> list[float]:
    """Return the cuts that keep the edges of boxes between the same old rows."""
    before, after = old.inputs.design(old.codes).T, job.inputs.design(job.codes).T[moved]
    new_cuts = []
    for was, now, cut in zip(before[columns], after[columns], cuts, strict=True):
        place = boxes.places(cut, was.min(), was.max())
        place = np.interp(place, np.sort(was), np.sort(now[: len(was)]))
        new_cuts.append(boxes.cuts_at(place, cut < 0, now.min(), now.max()))
    return new_cuts


def _column_map(old: InputEncoding, new: InputEncoding) -> tuple[np.ndarray, np.ndarray]:
    """Where each old design column now is, and by what a slope along it has to be multiplied."""
    places, slope_factors = [], []
    for before, now in zip(old.features, new.features, strict=True):
        names = [term.name for term in now.terms]
        for term in before.terms:
            # A dummy of two numbers has no namesake once a third has made the input numeric.
            places.append(now.columns[names.index(term.name) if term.name in names else 0])
            straight = not (term.is_dummy or before.warp or now.warp)
            slope_factors.append(now.scale / before.scale if straight else 1.0)
    return np.array(places, int), np.array(slope_factors)
