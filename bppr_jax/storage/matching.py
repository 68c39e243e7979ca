"""Checks of whether new jobs can go on from earlier runs, as from a checkpoint.

A job is the data and options of one fit, and a `Run` is a job with the progress of its chains. A
request is the options as the caller gave them, and the method is the model and the sampler. An
encoding maps X or y to the numbers that are fitted, which for several outputs are components.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.options import Options, Request
from bppr_jax.config.outputs import earlier_default_response, has_default_components, with_link
from bppr_jax.data import ResponseEncoding
from bppr_jax.storage.models import Run

# The options that a request leaves to the preset. The prior is compared field by field, and
# `num_samples` may be raised.
_COMPARED_OPTIONS = tuple(
    declared.name
    for declared in fields(Request)
    if declared.name in {option.name for option in fields(Options)} - {"prior", "num_samples"}
)


def differences(earlier: Sequence[Run], jobs: Sequence[Job]) -> list[str]:
    """Return the reasons, in words, why the jobs cannot go on from the earlier runs."""
    if len(earlier) != len(jobs):
        return [f"it holds {len(earlier)} data set(s), not {len(jobs)}"]
    for position, (run, job) in enumerate(zip(earlier, jobs, strict=True)):
        # Defaults depend on the data, so the options are compared only if the data agree.
        reasons = list(_data_differences(run.job, job)) or list(_option_differences(run.job, job))
        if reasons and len(jobs) > 1:
            return [f"in data set {position}, {reason}" for reason in reasons]
        if reasons:
            return reasons
    return []


def continued(earlier: Sequence[Run], jobs: Sequence[Job]) -> list[Run]:
    """Return the earlier runs, extended to the length of the jobs that match them.

    They keep their own method, and their own encodings, which another machine may round
    differently.
    """
    runs = []
    for (old, chains), job in zip(earlier, jobs, strict=True):
        options = old.options
        if not _both_have_default_length(options, job.options):
            length = job.options.max_samples
            options = replace(options, num_samples=length, max_samples=length)
        if options.num_samples // options.thinning > old.options.num_samples // options.thinning:
            # The tail is the draws of a last call of the sampler that was needed only in part.
            # A longer run drops them, and makes that call again.
            chains = [progress._replace(tail=None) for progress in chains]
        rows = replace(old.rows, failed=job.rows.failed)
        runs.append(Run(replace(old, options=options, rows=rows), chains))
    return runs


def _data_differences(old: Job, new: Job) -> Iterator[str]:
    """Yield the ways in which two jobs' data differ."""
    same_codes = np.array_equal(old.codes, new.codes, equal_nan=True)
    if old.inputs.imputes != new.inputs.imputes:
        yield 'only one of them has missing="impute"'
    elif old.inputs.space != new.inputs.space:
        yield "its space differs"
    elif _describe_inputs(old) != _describe_inputs(new) or not same_codes:
        yield "X differs, in its values, names or categories"
    for name in ("weights", "noise_sd"):
        if not np.array_equal(getattr(old.rows, name), getattr(new.rows, name)):
            yield f"its {name} and this call's differ"
    before, now = old.response, new.response
    same_names = (before.names, before.multivariate) == (now.names, now.multivariate)
    same_values = np.array_equal(old.Y, new.Y, equal_nan=True)
    if old.options.likelihood != new.options.likelihood:
        yield f"its likelihood is {old.options.likelihood!r}, not {new.options.likelihood!r}"
    elif before.limits != now.limits:
        yield f"its limits are {before.limits}, not {now.limits}"
    elif not (same_names and same_values) or before.classes != now.classes:
        yield "y differs, in its values or names"
    elif old.options.transform == new.options.transform and not _same_components(old, new):
        yield "the components differ (num_components, basis or scale_outputs)"


def _same_components(old: Job, new: Job) -> bool:
    """Return whether the old job's components are those that the new job's call asks for."""
    before, now = old.response, new.response
    if before.link and not now.link:  # The new job has not yet chosen its power of y.
        now = with_link(new, before.link.power).response
    if _encodings_agree(before, now):
        return True
    # If both calls left the components to the default, the earlier ones stand, even though the
    # default under noise_sd=0 now keeps more.
    asked_before, asked_now = old.options.request, new.options.request
    if asked_before.num_components is not None:
        return False
    if asked_before.scale_outputs != asked_now.scale_outputs or not has_default_components(new):
        return False
    power = before.link.power if before.link else None
    return _encodings_agree(before, earlier_default_response(new, power))


def _encodings_agree(before: ResponseEncoding, now: ResponseEncoding) -> bool:
    """Return whether two encodings have the same scales and components, up to rounding."""
    if not _are_close(before.output_scale, now.output_scale):
        return False
    return _are_close(before.loadings / before.output_scale, now.loadings / now.output_scale)


def _option_differences(old: Job, new: Job) -> Iterator[str]:
    """Yield the ways in which two jobs' options differ."""
    before, now = old.options, new.options
    if before.preset != now.preset:
        yield f"its preset is {before.preset!r}, not {now.preset!r}"
        return
    if before.seed != now.seed:
        yield "its seed differs"
    if before.num_samples > now.max_samples and not _both_have_default_length(before, now):
        yield f"its num_samples is {before.num_samples}, which can be raised but not lowered"
    # If both calls gave an option alike, or left it out, the earlier value stands, even though a
    # later release may have changed the preset's default.
    stored, wanted = _choices(before), _choices(now)
    asked_before, asked_now = _choices(before.request), _choices(now.request)
    for name, value in stored.items():
        if value != wanted[name] and asked_before[name] != asked_now[name]:
            owner = "its prior's" if hasattr(before.prior, name) else "its"
            yield f"{owner} {name} is {value}, not {wanted[name]}"


def _choices(options: Options | Request) -> dict[str, Any]:
    """Return the options that must agree, with the fields of the prior among them."""
    return {name: getattr(options, name) for name in _COMPARED_OPTIONS} | asdict(options.prior)


def _both_have_default_length(before: Options, now: Options) -> bool:
    """Return whether both calls left `num_samples` to the preset."""
    return before.request.num_samples is None and now.request.num_samples is None


def _describe_inputs(job: Job) -> list[Any]:
    """Return what identifies each input, without the scaling that rounding could change."""
    return [(f.name, f.kind, f.levels, f.interpolates) for f in job.inputs.features]


def _are_close(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two arrays have one shape, and agree to eight digits of the largest entry."""
    return old.shape == new.shape and bool(np.abs(old - new).max() <= 1e-8 * np.abs(old).max())
