"""A job's outputs, encoded for the first time or again.

A job is the checked data and options of a fit. To encode outputs is to centre and scale them, and
to reduce several to components, which are principal components unless the caller gave a basis. A
link is a power of the outputs that is taken first.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bppr_jax.config.job import Job
from bppr_jax.config.presets import PRESETS
from bppr_jax.data import ResponseEncoding, Rows, fit_response
from bppr_jax.data.informative import informative_rows, inlier_rows
from bppr_jax.data.scaling import is_constant


def encode_outputs(
    y: Any,
    count: int,
    rows: Rows,
    preset: str,
    likelihood: str,
    *,
    refine: bool = True,
    **options: Any,
) -> tuple[ResponseEncoding, np.ndarray]:
    """Return the response's encoding and Y. The options are those of `fit_response`.

    With `refine`, outputs that have no noise get more components by default.
    """
    is_paper = PRESETS[preset].is_paper
    has_known_noise = bool(np.any(rows.noise_sd))
    return fit_response(
        y,
        count,
        scale_rows=partial(_trusted_rows, rows, likelihood),
        # `rescue` standardises the outputs if the components would otherwise lose a small one.
        # Known noise is in one unit for all the outputs, so they must not be rescaled then.
        rescue=not is_paper and not has_known_noise,
        noiseless=refine and not is_paper and rows.noise_sd is not None and not has_known_noise,
        **options,
    )[:2]


def component_options(job: Job, Y: np.ndarray) -> dict[str, Any]:
    """Return the options that give Y the job's number of principal components, or its basis."""
    response = job.response
    if len(response.names) == 1 or not response.component_sd.any():
        return {}
    scaled = {"scale_outputs": bool(np.any(response.output_scale != 1))}
    if response.separate and (varies := ~is_constant(np.nan_to_num(Y))).any():
        return scaled | {"basis": np.eye(len(varies))[:, varies], "num_components": None}
    principal = scaled | {"num_components": len(response.loadings)}
    power = response.link.power if response.link else None
    before, again = (
        encoding.loadings / encoding.output_scale
        for encoding in (response, _encode(job, power=power, **principal))
    )
    if before.shape == again.shape and np.abs(before - again).max() <= 1e-8 * np.abs(before).max():
        return principal
    return scaled | {"basis": before.T, "num_components": None}


def with_link(job: Job, power: float) -> Job:
    """Return a job whose several outputs are raised to this power, and decomposed again."""
    options, request = component_options(job, job.Y), job.options.request
    if "basis" not in options:
        options = {"num_components": request.num_components, "scale_outputs": request.scale_outputs}
    response, old = _encode(job, power=power, **options), job.response
    return replace(job, response=replace(response, names=old.names, layout=old.layout))


def has_default_components(job: Job) -> bool:
    """Return whether a job that has not begun was given neither `num_components` nor `basis`."""
    request, response = job.options.request, job.response
    if request.num_components is not None:
        return False
    # The request does not record a basis, so the default is computed again for comparison. A basis
    # of the very same directions still differs in its truncation error.
    power = response.link.power if response.link else None
    default = _encode(job, power=power, scale_outputs=request.scale_outputs)
    return default.loadings.shape == response.loadings.shape and all(
        np.allclose(getattr(default, name), getattr(response, name), 1e-6, 0, equal_nan=True)
        for name in ("component_sd", "truncation_sd")
    )


def earlier_default_response(job: Job, power: float | None) -> ResponseEncoding:
    """Return the default encoding, without the further components that noise_sd=0 is given.

    A checkpoint from an earlier release may have this encoding.
    """
    return _encode(job, power=power, scale_outputs=job.options.request.scale_outputs, refine=False)


def _encode(job: Job, **options: Any) -> ResponseEncoding:
    """Encode a job's outputs again, with these options of `encode_outputs`."""
    settings = job.options.preset, job.options.likelihood
    return encode_outputs(job.Y, len(job.Y), job.rows, *settings, **options)[0]


def _trusted_rows(rows: Rows, likelihood: str, Y: np.ndarray) -> np.ndarray:
    """Return the rows from which y's scale is computed: not the very noisy, nor outliers."""
    trusted, weights = np.ones(len(Y), bool), rows.weights
    if rows.noise_sd is not None and (greatest := rows.noise_sd.max()):
        weights = np.maximum(rows.noise_sd / greatest, 1e-30) ** -2
    if weights is not None:
        trusted = informative_rows(Y, weights)
    if likelihood == "student":
        trusted[trusted] = inlier_rows(Y[trusted])
    return trusted
