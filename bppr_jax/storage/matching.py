"""Whether earlier work is the beginning of the work that is now asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.options import Options, Request
from bppr_jax.config.outputs import with_link
from bppr_jax.storage.models import Run


def differences(earlier: Sequence[Run], jobs: Sequence[Job]) -> list[str]:
    """In words, what keeps the jobs from continuing the earlier runs."""
    if len(earlier) != len(jobs):
        return [f"it holds {len(earlier)} data set(s), not {len(jobs)}"]
    for position, (run, job) in enumerate(zip(earlier, jobs, strict=True)):
        # Defaults follow the data and the preset, so if those differ the rest is noise.
        found = list(_of_data(run.job, job)) or list(_of_options(run.job, job))
        if found:
            return [f"in data set {position}, {text}" for text in found] if jobs[1:] else found
    return []


def continued(earlier: Sequence[Run], jobs: Sequence[Job]) -> list[Run]:
    """The earlier runs, extended to the length of the jobs that match them.

    They keep their own method, and their own encodings, which another machine may round
    differently.
    """
    runs = []
    for (old, lanes), job in zip(earlier, jobs, strict=True):
        options = old.options
        if not _same_length(options, job.options):
            length = job.options.max_samples
            options = replace(options, num_samples=length, max_samples=length)
        if options.num_samples // options.thinning > old.options.num_samples // options.thinning:
            lanes = [lane._replace(tail=None) for lane in lanes]
        rows = replace(old.rows, failed=job.rows.failed)
        runs.append(Run(replace(old, options=options, rows=rows), lanes))
    return runs


def _of_data(old: Job, new: Job) -> Iterator[str]:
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
    before, now = old.response, new.response
    if before.link and not now.link:  # the earlier job has learnt it since
        now = with_link(new, before.link.power).response
    return _close(before.output_scale, now.output_scale) and _close(
        before.loadings / before.output_scale, now.loadings / now.output_scale
    )


def _of_options(old: Job, new: Job) -> Iterator[str]:
    before, now = old.options, new.options
    if before.preset != now.preset:
        yield f"its preset is {before.preset!r}, not {now.preset!r}"
        return
    if before.seed != now.seed:
        yield "its seed differs"
    if before.num_samples > now.max_samples and not _same_length(before, now):
        yield f"its num_samples is {before.num_samples}, which can be raised but not lowered"
    # What both calls asked alike is as the earlier one resolved it, whatever the preset is now.
    stored, wanted = _choices(before), _choices(now)
    asked = _choices(before.request), _choices(now.request)
    for name, value in stored.items():
        if value != wanted[name] and asked[0][name] != asked[1][name]:
            owner = "its prior's" if hasattr(before.prior, name) else "its"
            yield f"{owner} {name} is {value}, not {wanted[name]}"


def _choices(options: Options | Request) -> dict[str, Any]:
    names = "num_chains", "num_warmup", "thinning", "init_strategy", "background", "transform"
    return {name: getattr(options, name) for name in names} | asdict(options.prior)


def _same_length(before: Options, now: Options) -> bool:
    """Whether both calls left `num_samples` to the preset."""
    return before.request.num_samples is None and now.request.num_samples is None


def _describe_inputs(job: Job) -> list[Any]:
    return [(f.name, f.kind, f.levels, f.interpolates) for f in job.inputs.features]


def _close(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and bool(np.abs(old - new).max() <= 1e-8 * np.abs(old).max())
