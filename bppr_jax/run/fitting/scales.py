"""The transforms that a fit chooses before it samples: logs and warps of inputs, and a power of y.

Each candidate is scored by the marginal likelihood, or evidence, of a Gaussian process alone,
times the Jacobian of its transform of y. All the chains then share the best candidate.

A job is the checked data and options of a fit. Its codes are the rows of X as numbers, and its
scores are the standardised y, or the components of several outputs. The working response is the
transform of a score that the model fits. A warp draws in an input's long tail, and a link is a
power of several outputs that is taken before their components are found.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.outputs import with_link
from bppr_jax.data import InputEncoding, fit_response
from bppr_jax.data.links import Link
from bppr_jax.data.repeats import originals
from bppr_jax.mcmc.initialisation.gp_alone import MAX_ROWS, fit_gp_alone
from bppr_jax.model.padding import shuffled_order
from bppr_jax.model.responses import Power
from bppr_jax.run.host.cores import in_threads, one_blas_thread

POWERS = (0.5, 0.25, 0.0, -0.5)  # of the Box–Cox transform; 0 is the log
# Several outputs share one power, which is chosen on at most this many of them.
MAX_OUTPUTS = 4
# A power of y must raise the log evidence by this much.
MIN_GAIN = 5.0
# The evidence cannot see what an input's long tail costs beyond the data. So a transform of the
# inputs is kept unless it lowers the log evidence by more than this for each row.
MAX_LOSS_PER_ROW = 0.3


def learn_scales(job: Job) -> Job:
    """Return a job that has not begun, with the transforms that suit its data."""
    if not job.response.scores(job.Y).any():  # y is constant
        return job
    if job.options.warps:
        job = _with_input_transforms(job)
    if job.options.transform != "auto":
        return job
    if job.Y.shape[1] > 1:
        return _with_shared_power(job)
    return _best_job([job, *(_with_power(job, power) for power in POWERS)], MIN_GAIN)


def keep_scales(job: Job, earlier: Job) -> Job:
    """Return a job of more rows, with the transforms that an earlier job chose."""
    features = tuple(
        replace(feature, warp=before.warp, logarithmic=before.logarithmic)
        for feature, before in zip(job.inputs.features, earlier.inputs.features, strict=True)
    )
    job = replace(job, inputs=replace(job.inputs, features=features))
    response, link = earlier.options.method.response, earlier.response.link
    if job.options.transform != "auto":
        return job
    if link:
        return with_link(job, link.power)
    return _with_power(job, response.power) if isinstance(response, Power) else job


def _with_input_transforms(job: Job) -> Job:
    """Take the log of inputs declared log-uniform or lognormal. Then try other logs, and warps."""
    job = replace(job, inputs=job.inputs.logged(job.codes, by_design=False))
    max_loss = MAX_LOSS_PER_ROW * min(len(job.Y), MAX_ROWS)
    for transform in (partial(InputEncoding.logged, by_design=True), InputEncoding.warped):
        transformed = transform(job.inputs, job.codes)
        if transformed != job.inputs:
            job = _best_job([replace(job, inputs=transformed), job], max_loss)
    return job


def _with_shared_power(job: Job) -> Job:
    """Choose one power for several outputs, by the mean log evidence of some of them, each alone.

    Outputs that have negative values are not transformed, and so have no say.
    """
    transformable = np.flatnonzero(Link.for_outputs(job.Y, 1.0).top)
    if not len(transformable):
        return job
    are_positive = job.Y[:, transformable].min() > 0
    powers = [power for power in POWERS if power > 0 or (power == 0 and are_positive)]
    count = min(len(transformable), MAX_OUTPUTS)
    evenly_spaced = (2 * np.arange(count) + 1) * len(transformable) // (2 * count)
    candidates = []
    for output in transformable[evenly_spaced]:
        response, Y, _ = fit_response(job.Y[:, output], len(job.Y))
        single_output = replace(job, response=response, Y=Y)
        candidates += [single_output, *(_with_power(single_output, power) for power in powers)]
    best = _best_index(_log_evidences(candidates).reshape(count, -1).mean(axis=0), MIN_GAIN)
    return with_link(job, powers[best - 1]) if best else job


def _with_power(job: Job, power: float) -> Job:
    """Return a job of one output, with this power of y as its working response."""
    scores = job.response.scores(job.Y)
    # The power is taken of the distance from y = 0, or else from a little below the least y.
    origin = -job.response.origin[0] if job.Y.min() > 0 else scores.min() - 0.1
    if origin >= scores.min():  # Rounding has made the least y zero.
        return job
    return job.with_response(Power.for_scores(scores, float(origin), power))


def _best_job(jobs: list[Job], min_gain: float) -> Job:
    """Return the first job, unless another's log evidence is higher by more than `min_gain`."""
    return jobs[_best_index(_log_evidences(jobs), min_gain)]


def _best_index(values: np.ndarray, min_gain: float) -> int:
    """Return the index of the largest value, after adding `min_gain` to the first. NaN loses."""
    values = np.r_[values[0] + min_gain, values[1:]]
    return int(np.argmax(np.nan_to_num(values, nan=-np.inf)))


def _log_evidences(jobs: list[Job]) -> np.ndarray:
    """Return each job's log evidence, computed in parallel."""
    with one_blas_thread():
        return np.array(in_threads(_log_evidence, jobs))


def _log_evidence(job: Job) -> float:
    """Return the log evidence of a job's first component, on a fair sample of its distinct rows."""
    weights, _ = job.precisions()
    rows = np.unique(originals(job.codes, job.Y, weights))
    rows = rows[shuffled_order(len(rows))[:MAX_ROWS]]
    sample = replace(job, codes=job.codes[rows], Y=job.Y[rows], rows=job.rows.take(rows))
    log_jacobians = job.options.method.response.log_jacobian(job.response.scores(sample.Y)[:, 0])
    _, problems = sample.problems()
    data: Any = problems[0].data
    gp = fit_gp_alone(problems[0].prior, data.x.T, data.target, data.sqrt_weights)
    return float(gp.log_evidence + log_jacobians.sum())
