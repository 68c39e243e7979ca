"""From a call to a job: the data and the options are checked, and the defaults filled in.

A call is the arguments of `fit`, and a job is its checked data and complete options. Codes are the
rows of X as numbers, with a category as its level's index. Scores are the standardised y, or the
components of several outputs, and the working response is their transform that the model fits.
"""

from dataclasses import replace

import numpy as np

from bppr_jax.config.call import Call, takes
from bppr_jax.config.job import Job
from bppr_jax.config.options import check_choices, fill_options
from bppr_jax.config.outputs import encode_outputs
from bppr_jax.config.presets import PRESETS
from bppr_jax.data import (
    DataError,
    Rows,
    fit_classes,
    fit_inputs,
    training_rows,
)
from bppr_jax.data.censoring import Limits, check_within, hint_at_limits, on_limits, read_limits
from bppr_jax.data.errors import listing, warn
from bppr_jax.data.informative import capped, informative_rows
from bppr_jax.data.missing import failed_runs, readable_codes
from bppr_jax.data.repeats import originals
from bppr_jax.data.scaling import is_constant
from bppr_jax.data.space import JointDistribution
from bppr_jax.data.space.attaching import matched, with_space
from bppr_jax.data.suspect_values import (
    RowName,
    warn_of_conflicts,
    warn_of_copies,
    warn_of_fill_values,
)
from bppr_jax.data.tables import as_table
from bppr_jax.model.responses import Limited, Power

# On fewer rows, y may have only two values by chance.
MIN_ROWS_FOR_CLASS_HINT = 10
# Copies of a row count once, unless there are fewer distinct rows than this. Then they are more
# likely to be true replicates in a small data set without noise.
MIN_DISTINCT_ROWS = 20


@takes(Call)
def prepare_job(call: Call) -> Job:
    """Return the job for the arguments of `fit`, as `make_job` does."""
    return make_job(call)


def make_job(call: Call) -> Job:
    """Check a call and fill in its defaults. Nothing is compiled and no device is started."""
    job = build_job(call)
    if len(absent := np.flatnonzero(job.response.absent)):
        names = listing((job.response.names[output] for output in absent), 5)
        warn(f"y is missing in every row of {names}, which will be predicted as NaN.")
    is_plain = call.likelihood == "gaussian" and job.options.transform == "identity"
    could_take_limits = is_plain and job.Y.shape[1] == 1 and not PRESETS[call.preset].is_paper
    if could_take_limits and not job.response.limits:
        hint_at_limits(job.Y[:, 0])
    positions = job.rows.positions(len(job.Y))
    warn_of_results(job, lambda row: as_table(call.X, "X").column(0).row(positions[row]))
    return job


def warn_of_results(job: Job, name: RowName, first: int = 0) -> None:
    """Warn of suspect values of y, from the training row `first` on. `name` labels a row."""
    if not job.response.classes:
        # A value at a limit is not a code for missing data, however round it is.
        limited = on_limits(job.response.limits, job.Y)
        Y = np.where(limited, job.Y[~limited][0], job.Y)
        warn_of_fill_values(Y, job.response.names, name, first)
    if (original_rows := _copied_rows(job)) is not None:
        warn_of_copies(original_rows, job.rows.originals is not None, name, first)
    if job.rows.noise_sd is not None:
        warn_of_conflicts(job.codes, job.Y, job.rows.noise_sd, name, first)


def build_job(call: Call) -> Job:
    """Do what `make_job` does, without the warnings that depend on which rows are new."""
    check_choices(call)
    if space := JointDistribution.read(call.space):
        space, table, categories = matched(space, as_table(call.X, "X"), call.categorical)
        call = replace(call, X=table, categorical=categories)
    is_binary = call.likelihood == "bernoulli"
    X, y, rows, dropped = training_rows(
        call.X,
        call.y,
        call.weights,
        call.noise_sd,
        call.missing,
        call.categorical,
        counts=is_binary,
    )
    _check_weights_and_noise(call, rows)
    inputs, codes = fit_inputs(X, call.categorical, impute=call.missing == "impute")
    inputs = with_space(replace(inputs, num_dropped=dropped), codes, space)
    options = fill_options(call, inputs, rows, len(codes))
    if is_binary:
        response, Y = fit_classes(y, len(codes))
    else:
        response, Y = encode_outputs(
            y,
            len(codes),
            rows,
            call.preset,
            call.likelihood,
            num_components=call.num_components,
            basis=call.basis,
            scale_outputs=call.scale_outputs,
            power=0.0 if options.transform == "log" else None,
        )
    if rows.uses is not None:
        failed = failed_runs(call.X, call.y, np.flatnonzero(rows.uses == 0), response.absent)
        rows = rows.with_failed(readable_codes(inputs, failed))
    if rows.weights is not None:
        rows = replace(
            rows, capped=capped(rows.weights, informative_rows(np.nan_to_num(Y), rows.weights))
        )
    job = Job(inputs, replace(response, limits=read_limits(call.limits)), codes, Y, options, rows)
    if job.response.limits:
        job = _with_limits(job, job.response.limits)
    original_rows = None if PRESETS[call.preset].is_paper else _copied_rows(job)
    if original_rows is not None and len(np.unique(original_rows)) >= MIN_DISTINCT_ROWS:
        job = replace(job, rows=replace(rows, originals=original_rows))
    noise = options.method.residual.noise
    if Y.shape[1] > 1:
        _check_several_outputs(call, job)
    elif not noise.has_unknowns and len(np.unique(Y)) == 2 and len(Y) >= MIN_ROWS_FOR_CLASS_HINT:
        warn(
            "y has just two values, and is fitted as a number with Gaussian noise. For the "
            'probability of a class, pass likelihood="bernoulli".'
        )
    return _with_log(job) if options.transform == "log" and Y.shape[1] == 1 else job


def _copied_rows(job: Job) -> np.ndarray | None:
    """Return the row that each row is a copy of, which is usually the row itself.

    Returns None unless there are copies that could mislead the fit about its noise.
    """
    is_noiseless = job.rows.noise_sd is not None and not job.rows.noise_sd.any()
    if job.response.classes or is_noiseless or not job.response.component_sd.any():
        return None
    weights, _ = job.precisions()
    rows = np.arange(len(job.Y))
    # Replicates that are censored have equal values of y without being copies.
    is_censored = on_limits(job.response.limits, job.Y[:, 0])
    original_rows = np.where(is_censored, rows, originals(job.codes, job.Y, weights))
    return original_rows if np.any(original_rows != rows) else None


def _check_weights_and_noise(call: Call, rows: Rows) -> None:
    """Refuse the options that contradict a known noise sd."""
    # Equal weights carry no information, and so go with any option.
    weighted = rows.weights is not None and len(rows.weights) and not is_constant(rows.weights)
    if weighted and rows.noise_sd is not None:
        raise ValueError("weights does not work with noise_sd, which already weighs the rows.")
    if call.transform in ("auto", "log") and np.any(rows.noise_sd):
        raise ValueError(
            f'A noise_sd above 0 does not work with transform="{call.transform}", as it is in '
            "y's own units. Give weights, which hold on the transformed scale."
        )


def _check_several_outputs(call: Call, job: Job) -> None:
    """Refuse the options that cannot be used with several outputs."""
    if link := job.response.link:
        Y = np.nan_to_num(job.Y)
        untransformed = np.flatnonzero((link.top == 0) & ~is_constant(Y))
        if len(untransformed):
            output = untransformed[0]
            raise DataError(
                f'transform="log" needs a positive y, but the least value of '
                f"{job.response.names[output]!r} is {Y[:, output].min():g}. Shift y, or use "
                'transform="auto", whose powers can take zeros.'
            )
    if call.likelihood != "gaussian":
        raise ValueError(
            f'likelihood="{call.likelihood}" does not work with several outputs. Fit each alone.'
        )
    if call.scale_outputs and np.any(job.rows.noise_sd):
        raise ValueError(
            "A noise_sd above 0 does not work with scale_outputs=True, as it is in one unit for "
            "all the outputs. Give weights instead."
        )


def _with_limits(job: Job, limits: Limits) -> Job:
    """Check y against its limits, and give the job a response with the standardised limits."""
    if job.Y.shape[1] > 1:
        raise ValueError("limits does not work with several outputs. Fit each alone.")
    check_within(limits, job.Y[:, 0], job.rows.positions(len(job.Y)))
    center, sd = job.response.center.item(), job.response.component_sd.item()
    if not sd:
        return job
    # The limits move outwards by the rounding error of standardising y.
    slack = 1e-14 * (abs(center) + float(np.abs(job.Y).max())) / sd
    lower, upper = (
        None if limit is None else (limit - center) / sd + side * slack
        for side, limit in zip((-1, 1), limits, strict=True)
    )
    return job.with_response(Limited(lower=lower, upper=upper, slack=slack))


def _with_log(job: Job) -> Job:
    """Check that a single y is positive, and give the job its log as the working response."""
    scores, origin = job.response.scores(job.Y), -float(job.response.origin[0])
    if job.Y.min() <= 0:
        raise DataError(
            f'transform="log" needs a positive y, but its least value is {job.Y.min():g}. '
            'Shift y, or use transform="auto".'
        )
    if scores.any() and scores.min() - origin < 1e-12 * abs(origin):
        raise DataError(
            f'transform="log" cannot tell y = {job.Y.min():g} from zero beside values up to '
            f"{job.Y.max():g}. Take the log yourself."
        )
    return job.with_response(Power.for_scores(scores, origin, 0.0)) if scores.any() else job
