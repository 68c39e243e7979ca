"""The scales that a fit learns before it samples: logs and warps of the inputs, and a power of y.

Each candidate is scored by the marginal likelihood of a Gaussian process alone, with the Jacobian
of its transform. All chains then share the best.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from bppr_jax.config.job import Job
from bppr_jax.config.outputs import with_link
from bppr_jax.config.presets import BACKGROUND_FLOOR
from bppr_jax.data import InputEncoding, fit_response
from bppr_jax.data.links import Link
from bppr_jax.data.repeats import originals
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Power
from bppr_jax.model.tabulate import row_order
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored

POWERS = (0.5, 0.25, 0.0, -0.5)
MAX_ROWS = 384
# Several outputs share the power that suits so many of them.
MAX_OUTPUTS = 4
# A transform must raise the log evidence by this much.
LEAST_GAIN = 5.0
# The evidence cannot see what a long tail costs beyond the data, so a warp starts ahead: by this
# much for each row.
WARP_LEAD = 0.3


def learn_scales(job: Job) -> Job:
    """A job that has not begun, on the scales that suit its data."""
    options, scores = job.options, job.response.scores(job.Y)
    if not scores.any():
        return job
    job = _with_warps(job)
    if options.transform != "auto":
        return job
    if job.Y.shape[1] > 1:
        return _with_shared_power(job)
    return _best([job, *(_with_power(job, power) for power in POWERS)], LEAST_GAIN)


def keep_scales(job: Job, earlier: Job) -> Job:
    """A job of further rows, with the logs, warps and power that an earlier one learnt."""
    warped = tuple(
        replace(feature, warp=before.warp, logarithmic=before.logarithmic)
        for feature, before in zip(job.inputs.features, earlier.inputs.features, strict=True)
    )
    job = replace(job, inputs=replace(job.inputs, features=warped))
    response, link = earlier.options.method.response, earlier.response.link
    if job.options.transform != "auto":
        return job
    if link:
        return with_link(job, link.power)
    return _with_power(job, response.power) if isinstance(response, Power) else job


def _with_warps(job: Job) -> Job:
    """A log that the space asks for is taken. The data may speak against any other."""
    if not job.options.warps:
        return job
    job = replace(job, inputs=job.inputs.logged(job.codes, by_design=False))
    for change in (partial(InputEncoding.logged, by_design=True), InputEncoding.warped):
        if (changed := change(job.inputs, job.codes)) != job.inputs:
            job = _best([replace(job, inputs=changed), job], WARP_LEAD * min(len(job.Y), MAX_ROWS))
    return job


def _with_shared_power(job: Job) -> Job:
    """Each of some outputs is scored alone. Those with negative values are left as they are."""
    taken = np.flatnonzero(Link.for_outputs(job.Y, 1.0).top)
    if not len(taken):
        return job
    powers = [p for p in POWERS if p > 0 or (p == 0 and job.Y[:, taken].min() > 0)]
    count, candidates = min(len(taken), MAX_OUTPUTS), []
    for output in taken[(2 * np.arange(count) + 1) * len(taken) // (2 * count)]:
        response, Y, _ = fit_response(job.Y[:, output], len(job.Y))
        alone = replace(job, response=response, Y=Y)
        candidates += [alone, *(_with_power(alone, power) for power in powers)]
    best = _leader(_log_evidences(candidates).reshape(count, -1).mean(axis=0), LEAST_GAIN)
    return with_link(job, powers[best - 1]) if best else job


def _with_power(job: Job, power: float) -> Job:
    scores = job.response.scores(job.Y)
    # Where y is not positive, the curve starts a little below its least value.
    origin = -job.response.origin[0] if job.Y.min() > 0 else scores.min() - 0.1
    if origin >= scores.min():
        return job
    return job.with_response(Power.for_scores(scores, float(origin), power))


def _best(jobs: list[Job], least_gain: float) -> Job:
    return jobs[_leader(_log_evidences(jobs), least_gain)]


def _leader(values: np.ndarray, least_gain: float) -> int:
    """The first, unless another leads it."""
    return int(np.argmax(np.nan_to_num(np.r_[values[0] + least_gain, values[1:]], nan=-np.inf)))


def _log_evidences(jobs: list[Job]) -> np.ndarray:
    with one_blas_thread():
        return np.array(in_threads(_log_evidence, jobs))


def _log_evidence(job: Job) -> float:
    """Of the first component, on a fair sample of the rows."""
    rows = np.unique(originals(job.codes, job.Y, job.precisions()[0]))
    rows = rows[row_order(len(rows))[:MAX_ROWS]]
    sample = replace(job, codes=job.codes[rows], Y=job.Y[rows], rows=job.rows.take(rows))
    jacobian = job.options.method.response.log_jacobian(job.response.scores(sample.Y)[:, 0])
    return float(_alone(sample.problems()[1][0]) + jacobian.sum())


@stored
def _alone(problem: Problem) -> Array:
    problem = problem._replace(known_variance=0 * problem.known_variance)
    return Search().evidence_alone(
        problem, BACKGROUND_FLOOR, jax.random.key(0, impl="threefry2x32")
    )
