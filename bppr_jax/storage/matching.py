"""Whether earlier work is the beginning of the work that is now asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bppr_jax.job import Job, Options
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
        options = replace(old.options, num_samples=_num_samples(old.options, job.options))
        if options.num_samples // options.thinning > old.options.num_samples // options.thinning:
            lanes = [lane._replace(tail=None) for lane in lanes]
        runs.append(Run(replace(old, options=options), lanes))
    return runs


def _of_data(old: Job, new: Job) -> Iterator[str]:
    same_codes = np.array_equal(old.codes, new.codes, equal_nan=True)
    if old.inputs.imputes != new.inputs.imputes:
        yield 'only one of them has missing="impute"'
    elif _describe_inputs(old) != _describe_inputs(new) or not same_codes:
        yield "X differs, in its values, names or categories"
    before, now = old.response, new.response
    same_names = (before.names, before.multivariate) == (now.names, now.multivariate)
    if not same_names or not np.array_equal(old.Y, new.Y):
        yield "y differs, in its values or names"
    elif not (
        _close(before.output_scale, now.output_scale)
        and _close(before.loadings / before.output_scale, now.loadings / now.output_scale)
    ):
        yield "the components differ (num_components, basis or scale_outputs)"


def _of_options(old: Job, new: Job) -> Iterator[str]:
    before, now = old.options, new.options
    if before.preset != now.preset:
        yield f"its preset is {before.preset!r}, not {now.preset!r}"
        return
    if before.seed != now.seed:
        yield "its seed differs"
    if before.num_samples > _num_samples(before, now):
        yield f"its num_samples is {before.num_samples}, which can be raised but not lowered"
    # What both calls left to the preset is as the earlier one had it, whatever the preset is now.
    stored, wanted = _choices(before), _choices(now)
    for name, value in stored.items():
        if value != wanted[name] and name not in before.filled & now.filled:
            owner = "its prior's" if hasattr(before.prior, name) else "its"
            yield f"{owner} {name} is {value}, not {wanted[name]}"


def _choices(options: Options) -> dict[str, Any]:
    names = "num_chains", "num_warmup", "thinning", "init_strategy", "background", "transform"
    return {name: getattr(options, name) for name in names} | asdict(options.prior)


def _num_samples(before: Options, now: Options) -> int:
    return (before if "num_samples" in before.filled & now.filled else now).num_samples


def _describe_inputs(job: Job) -> list[Any]:
    return [(f.name, f.kind, f.levels, f.interpolates) for f in job.inputs.features]


def _close(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and bool(np.abs(old - new).max() <= 1e-8 * np.abs(old).max())
