"""The job that `fit` would make today of an earlier job's rows and further ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data import DataError, fit_response
from bppr_jax.data.appending import join_inputs, join_outputs, join_rows, new_outputs
from bppr_jax.data.missing import readable_codes
from bppr_jax.data.rows import check_all_aligned
from bppr_jax.data.tables import as_new_rows, as_table
from bppr_jax.spec.call import Call
from bppr_jax.spec.intake import build_job, warn_of_results
from bppr_jax.spec.job import Job


def joined_job(old: Job, X: Any, y: Any, weights: Any, noise_sd: Any) -> Job:
    options, before = old.options, len(old.Y)
    lenient = options.missing != "error"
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
    categories = [f.name for f in old.inputs.features if f.levels and not f.interpolates]
    call = Call(
        frame,
        Y if old.response.multivariate else Y[:, 0],
        preset=options.preset,
        likelihood=options.likelihood,
        weights=rows.weights,
        noise_sd=rows.noise_sd,
        categorical=categories,
        missing=options.missing,
        seed=options.seed,
        **vars(options.request) | _components(old),
    )
    job = build_job(call)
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
        job,
        inputs=replace(job.inputs, named=old.inputs.named, num_dropped=dropped),
        response=replace(job.response, names=old.response.names, classes=old.response.classes),
        rows=replace(rows, uses=uses),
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


def _components(old: Job) -> dict[str, Any]:
    """The options that give as many principal components as before, or else the same basis."""
    response = old.response
    if len(response.names) == 1 or not response.component_sd.any():
        return {}
    scaled = bool(np.any(response.output_scale != 1))
    principal: dict[str, Any] = {"num_components": len(response.loadings), "scale_outputs": scaled}
    before, again = (
        each.loadings / each.output_scale
        for each in (response, fit_response(old.Y, len(old.Y), **principal)[0])
    )
    if before.shape == again.shape and np.abs(before - again).max() <= 1e-8 * np.abs(before).max():
        return principal
    return {"basis": before.T, "scale_outputs": scaled}
