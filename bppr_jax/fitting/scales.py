"""The scales that a new fit learns before it samples: warps of the inputs, and a power of y.

Each candidate is scored by the marginal likelihood of a Gaussian process alone, with the Jacobian
of its transform. All chains then share the best.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from bppr_jax.data.repeats import originals
from bppr_jax.host.cores import in_threads, one_blas_thread
from bppr_jax.host.programs import stored
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Power
from bppr_jax.model.tabulate import row_order
from bppr_jax.spec.job import Job
from bppr_jax.spec.presets import BACKGROUND_FLOOR
from bppr_jax.warmup.search import Search

POWERS = (0.5, 0.25, 0.0, -0.5)
MAX_ROWS = 384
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
    if options.warps and (warped := job.inputs.warped(job.codes)) != job.inputs:
        job = _best([replace(job, inputs=warped), job], WARP_LEAD * min(len(scores), MAX_ROWS))
    if options.transform == "auto" and scores.shape[1] == job.Y.shape[1] == 1:
        job = _best([job, *(_with_power(job, power) for power in POWERS)], LEAST_GAIN)
    return job


def keep_scales(job: Job, earlier: Job) -> Job:
    """A job of further rows, with the warps and the power that an earlier one learnt."""
    features = zip(job.inputs.features, earlier.inputs.features, strict=True)
    warped = tuple(replace(feature, warp=before.warp) for feature, before in features)
    job = replace(job, inputs=replace(job.inputs, features=warped))
    response = earlier.options.method.response
    if job.options.transform == "auto" and isinstance(response, Power):
        return _with_power(job, response.power)
    return job


def _with_power(job: Job, power: float) -> Job:
    scores = job.response.scores(job.Y)
    # Where y is not positive, the curve starts a little below its least value.
    origin = -job.response.origin[0] if job.Y.min() > 0 else scores.min() - 0.1
    if origin >= scores.min():
        return job
    return job.with_response(Power.for_scores(scores, float(origin), power))


def _best(jobs: list[Job], least_gain: float) -> Job:
    """The first, unless another leads it."""
    with one_blas_thread():
        values = np.array(in_threads(_log_evidence, jobs))
    values[0] += least_gain
    return jobs[int(np.argmax(np.nan_to_num(values, nan=-np.inf)))]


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
