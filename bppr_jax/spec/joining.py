"""The job that `fit` would make today of an earlier job's rows and further ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data import DataError, check_aligned, fit_response
from bppr_jax.data.appending import join_inputs, join_outputs, join_rows
from bppr_jax.spec.call import Call
from bppr_jax.spec.intake import make_job
from bppr_jax.spec.job import Job


def joined_job(old: Job, X: Any, y: Any, weights: Any, noise_sd: Any) -> Job:
    options, before = old.options, len(old.Y)
    lenient = options.missing != "error"
    frame = join_inputs(old.inputs, old.codes, X, lenient)
    if not (count := len(frame) - before):
        raise DataError("X has no rows, so there is nothing to add.")
    Y = join_outputs(old.response, old.Y, y, count, lenient)
    check_aligned(X, y)
    rows = join_rows(old.rows, before, count, X, weights, noise_sd)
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
    job = make_job(call)
    uses = job.rows.uses
    if uses is not None or old.rows.uses is not None:
        earlier = np.ones(before, int) if old.rows.uses is None else old.rows.uses
        uses = np.r_[earlier, np.ones(count, int) if uses is None else uses[before:]]
    dropped = old.inputs.num_dropped + job.inputs.num_dropped
    return replace(
        job,
        inputs=replace(job.inputs, named=old.inputs.named, num_dropped=dropped),
        response=replace(job.response, names=old.response.names, classes=old.response.classes),
        rows=replace(job.rows, uses=uses),
    )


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
