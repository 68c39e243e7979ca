"""Remaking an earlier job with more rows or with fewer, as `fit` would make it today.

A job is the checked data and options of a fit. Its codes are the rows of X as numbers, with a
category as its level's index. `rows.uses` counts the training rows that came from each row that the
caller gave, and `rows.failed` holds the codes of those left out for lack of a response.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.config.call import Call
from bppr_jax.config.intake import build_job, warn_of_results
from bppr_jax.config.job import Job
from bppr_jax.config.outputs import component_options
from bppr_jax.data import DataError, Rows
from bppr_jax.data.appending import join_inputs, join_outputs, join_rows, new_outputs
from bppr_jax.data.missing import readable_codes
from bppr_jax.data.rows import check_all_aligned
from bppr_jax.data.tables import as_new_rows, as_table


def joined_job(old: Job, X: Any, y: Any, weights: Any, noise_sd: Any) -> Job:
    """Return the job of the old rows followed by these new ones."""
    before, lenient = len(old.Y), old.options.missing != "error"
    table = as_new_rows(X, old.inputs.names)
    frame = join_inputs(old.inputs, old.codes, table, lenient)
    if not (count := len(frame) - before):
        raise DataError("X has no rows, so there is nothing to add.")
    outputs = new_outputs(old.response, y, count)
    # The labels of a vector that is one row are those of its inputs.
    labelled = None if count == 1 and getattr(X, "ndim", 2) == 1 else table
    check_all_aligned(X=labelled, y=outputs, weights=weights, noise_sd=noise_sd)
    Y = join_outputs(old.response, old.Y, outputs, count, lenient)
    rows = join_rows(old.rows, before, count, weights, noise_sd)
    job = remade_job(old, frame, Y, rows)
    rows, uses = job.rows, job.rows.uses
    if old.rows.failed is not None:
        # New levels and ranges can change what a code stands for.
        failed = as_table(old.inputs.to_frame(old.rows.failed), "X")
        rows = rows.with_failed(readable_codes(job.inputs, failed))
    if uses is not None or old.rows.uses is not None:
        earlier = np.ones(before, int) if old.rows.uses is None else old.rows.uses
        uses = np.r_[earlier, np.ones(count, int) if uses is None else uses[before:]]
    dropped = old.inputs.num_dropped + job.inputs.num_dropped
    job = replace(
        job, inputs=replace(job.inputs, num_dropped=dropped), rows=replace(rows, uses=uses)
    )
    positions = job.rows.positions(len(job.Y))
    start = before if old.rows.uses is None else len(old.rows.uses)

    def name(row: int) -> str:
        if row < before:
            return f"earlier row {positions[row]}"
        new = table.column(0).row(positions[row] - start)
        return f"new {new} (row {positions[row]} of all)"

    warn_of_results(job, name, before)
    return job


def remade_job(old: Job, frame: Any, Y: np.ndarray, rows: Rows) -> Job:
    """Return the job of these rows, under the options that the old job was given."""
    options, response = old.options, old.response
    complete = Y[~np.isnan(Y[:, ~response.absent]).any(axis=1)]
    call = Call(
        frame,
        Y if response.multivariate else Y[:, 0],
        space=old.inputs.space,
        preset=options.preset,
        likelihood=options.likelihood,
        limits=response.limits,
        weights=rows.weights,
        noise_sd=rows.noise_sd,
        categorical=[f.name for f in old.inputs.features if f.levels and not f.interpolates],
        missing=options.missing,
        seed=options.seed,
        **vars(options.request) | component_options(old, complete),
    )
    job = build_job(call)
    known: Any = {name: getattr(response, name) for name in ("names", "classes", "layout")}
    inputs = replace(job.inputs, named=old.inputs.named)
    return replace(job, inputs=inputs, response=replace(job.response, **known))
