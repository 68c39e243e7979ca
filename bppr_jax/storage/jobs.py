"""Convert a job's data, encodings and options to their stored form, and back.

A job is all that determines a fit's draws. Its encodings map X and y to the standardised numbers
that are fitted. Its method is the model and the sampler, and its request is the options as the
caller gave them.
"""

from dataclasses import asdict, fields
from typing import Any

from bppr_jax.config.job import Job
from bppr_jax.config.method import Method
from bppr_jax.config.options import Options, Request
from bppr_jax.data import InputEncoding, ResponseEncoding, Rows
from bppr_jax.data.links import Link
from bppr_jax.data.tables.layout import Layout
from bppr_jax.model.prior import Prior
from bppr_jax.storage.netcdf import Record


def pack_job(job: Job) -> Record:
    """Return a job as the attributes (saved as JSON) and the arrays of a model file."""
    response = job.response
    outputs = {name: getattr(response, name) for name in ("names", "multivariate", "classes")}
    attributes = {
        "options": _pack_options(job.options),
        "method": job.options.method.to_dict(),
        "inputs": job.inputs.to_dict(),
        "outputs": outputs,
    }
    arrays = {
        "X": job.codes,
        "y": job.Y,
        "output_center": response.center,
        "output_scale": response.output_scale,
        "truncation_sd": response.truncation_sd,
        "loadings": response.loadings,
        "component_sd": response.component_sd,
        "component_origin": response.origin,
        "explained": response.explained,
        "held_out_sd": response.held_out_sd,
    }
    for name, values in vars(job.rows).items():
        if values is not None:
            arrays[f"row_{name}"] = values
    if response.link:
        outputs["power"], arrays["output_top"] = response.link.power, response.link.top
    if response.limits:
        outputs["limits"] = response.limits
    if response.layout:
        outputs["layout"] = asdict(response.layout)
    return Record(attributes, arrays)


def unpack_job(record: Record) -> Job:
    """Rebuild the job that `pack_job` stored."""
    attributes, arrays = record
    inputs = InputEncoding.from_dict(attributes["inputs"])
    outputs = attributes["outputs"]
    response = ResponseEncoding(
        names=tuple(outputs["names"]),
        multivariate=outputs["multivariate"],
        center=arrays["output_center"],
        output_scale=arrays["output_scale"],
        truncation_sd=arrays["truncation_sd"],
        loadings=arrays["loadings"],
        component_sd=arrays["component_sd"],
        origin=arrays["component_origin"],
        explained=arrays["explained"],
        held_out_sd=arrays["held_out_sd"],
        classes=tuple(outputs["classes"]),
        link=Link(outputs["power"], arrays["output_top"]) if "power" in outputs else None,
        layout=Layout(**outputs["layout"]) if "layout" in outputs else None,
        limits=tuple(outputs["limits"]) if "limits" in outputs else None,
    )
    options = _unpack_options(attributes["options"], Method.from_dict(attributes["method"]))
    rows = Rows(*(arrays.get(f"row_{field.name}") for field in fields(Rows)))
    return Job(inputs, response, arrays["X"], arrays["y"], options, rows)


def _pack_options(options: Options) -> dict[str, Any]:
    """Return every option under the name of its field, except the method, which is stored apart."""
    stored = {field.name: getattr(options, field.name) for field in fields(Options)}
    del stored["method"]
    stored["prior"] = asdict(options.prior)
    stored["request"] = asdict(options.request)
    stored["seed"] = hex(options.seed)  # JSON readers round or refuse long integers, but not text.
    return stored


def _unpack_options(stored: dict[str, Any], method: Method) -> Options:
    """Undo `_pack_options`. An option that is newer than the file gets its field's default."""
    # A file that was migrated from an older format may hold entries that are no longer options.
    values = {field.name: stored[field.name] for field in fields(Options) if field.name in stored}
    request = stored["request"] | {"prior": _unpack_prior(stored["request"]["prior"])}
    values["method"] = method
    values["prior"] = _unpack_prior(stored["prior"])
    values["request"] = Request(**request)
    values["seed"] = int(stored["seed"], 16)
    return Options(**values)


def _unpack_prior(stored: dict[str, Any]) -> Prior:
    """Rebuild a prior, whose tuples JSON has turned into lists."""
    values: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()
    }
    return Prior(**values)
