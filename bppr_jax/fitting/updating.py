"""From a fit and further rows to the job of all the rows, and chains that start where its ended.

The job is the one that `fit` would make today from the same options, so it has the same posterior.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from bppr_jax.data import InputEncoding
from bppr_jax.engine.lane import Progress, Task
from bppr_jax.fitting.scales import keep_scales, learn_scales
from bppr_jax.mcmc.capacity import capacity, first_capacity, with_capacity
from bppr_jax.mcmc.chain import Chain, initial_chain
from bppr_jax.model.draw import pad_axis
from bppr_jax.spec.job import Job
from bppr_jax.spec.joining import joined_job
from bppr_jax.spec.options import Options
from bppr_jax.warmup.stages import Warmup

# An update is brief if at most this share of all the rows is new. Its warm-up is then in proportion
# to that share, down to a least part of the usual one, and its samples are a part of the usual.
BRIEF_SHARE, LEAST_WARMUP, SAMPLES = 0.25, 0.2, 0.3
# With a greater share the residual starts afresh: a kernel found on few rows, which may have taken
# signal for noise, is a local optimum that further refits do not leave.
KEPT_SHARE = 0.1


def plan_update(
    old: Job, lanes: list[Progress], X: Any, y: Any, weights: Any, noise_sd: Any
) -> tuple[Job, list[Progress]]:
    job = joined_job(old, X, y, weights, noise_sd)
    share = 1 - len(old.Y) / len(job.Y)
    alike = bool(old.options.background) == bool(job.options.background)
    brief = alike and share <= BRIEF_SHARE and bool(old.response.component_sd.any())
    job = keep_scales(job, old) if brief else learn_scales(job)
    options = _brief(job.options, share) if brief else job.options
    chains = min(options.num_chains, old.options.num_chains)
    options = replace(options, num_chains=chains, updates=old.options.updates + 1)
    job = replace(job, options=options)
    starts, kept = [], alike and share <= KEPT_SHARE
    for position, task in enumerate(job.tasks()):
        component, chain = divmod(position, chains)
        component = min(component, len(old.response.loadings) - 1)
        ended = lanes[component * old.options.num_chains + chain].chain
        warmup = Warmup.rested(task.search) if kept else Warmup()
        starts.append(Progress(_carried(ended, old.inputs, job, task, kept), warmup=warmup))
    return job, starts


def _brief(options: Options, share: float) -> Options:
    unit = options.method.sweep_length
    warmup = round(options.num_warmup * max(share / BRIEF_SHARE, LEAST_WARMUP) / unit) * unit
    samples, thinning = options.max_samples, options.thinning
    if options.request.num_samples is None and options.request.thinning is None and thinning > 1:
        samples, thinning = round(SAMPLES * samples), thinning // 2
    return replace(
        options, num_warmup=warmup, num_samples=samples, max_samples=samples, thinning=thinning
    )


def _carried(ended: Chain, inputs: InputEncoding, job: Job, task: Task, kept: bool) -> Chain:
    """A chain's state, on the new job's design columns; with its residual's, if that is `kept`."""
    structure, problem, replicas = task.sampler.structure, task.problem, job.options.method.replicas
    places, stretches = _column_map(inputs, job.inputs)
    chain = ended
    if len(ended.tau) != replicas:
        coldest = np.full(replicas, np.argmin(ended.ladder.rung))
        copies, tau = jax.tree.map(lambda array: array[coldest], (ended.ridges, ended.tau))
        chain = initial_chain(structure, problem, replicas)._replace(ridges=copies, tau=tau)
    ridges: Any = chain.ridges
    widen = partial(pad_axis, axis=2, size=structure.input_slots)
    used = np.arange(ridges.inputs.shape[-1]) < ridges.size[..., None]
    direction = ridges.direction * np.append(stretches, 1)[ridges.inputs]
    direction /= np.maximum(np.linalg.norm(direction, axis=-1, keepdims=True), 1e-300)
    columns = (np.append(places, 0)[ridges.inputs] * used).astype(np.int32)
    ridges = ridges._replace(inputs=widen(columns), direction=widen(direction))

    def moved(slopes: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
        result = np.full((*slopes.shape[:-1], len(problem.x)), otherwise)
        result[..., places] = slopes[..., : len(places)] * stretches
        return result * (problem.input_weights > 0)

    residual = structure.residual
    latent = residual.carried(problem, ended.latent, moved) if kept else residual.start(problem)
    tau = np.minimum(chain.tau, structure.ridge_prior.max_tau(problem.num_rows) / 2)
    chain = chain._replace(ridges=ridges, tau=tau, latent=latent)
    return with_capacity(chain, max(capacity(chain), first_capacity(structure, problem)))


def _column_map(old: InputEncoding, new: InputEncoding) -> tuple[np.ndarray, np.ndarray]:
    """Where each old design column now is, and by what a slope along it has to be multiplied."""
    places, stretches = [], []
    for before, now in zip(old.features, new.features, strict=True):
        names = [term.name for term in now.terms]
        for term in before.terms:
            # A dummy of two numbers has no namesake once a third has made the input numeric.
            places.append(now.columns[names.index(term.name) if term.name in names else 0])
            straight = not (term.is_dummy or before.warp or now.warp)
            stretches.append(now.scale / before.scale if straight else 1.0)
    return np.array(places, int), np.array(stretches)
