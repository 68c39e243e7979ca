"""A job's data, encodings and options, to and from their stored form."""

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
    arrays |= {f"row_{name}": value for name, value in vars(job.rows).items() if value is not None}
    if response.link:
        outputs["power"], arrays["output_top"] = response.link.power, response.link.top
    if response.limits:
        outputs["limits"] = response.limits
    if response.layout:
        outputs["layout"] = asdict(response.layout)
    return Record(attributes, arrays)


def unpack_job(record: Record) -> Job:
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
    rows = Rows(*(arrays.get(f"row_{each.name}") for each in fields(Rows)))
    return Job(inputs, response, arrays["X"], arrays["y"], options, rows)


def _pack_options(options: Options) -> dict[str, Any]:
    return {
        "preset": options.preset,
        "prior": asdict(options.prior),  # its field names are public, and so as fixed as ours
        "num_chains": options.num_chains,
        "num_warmup": options.num_warmup,
        "max_warmup": options.max_warmup,
        "num_samples": options.num_samples,
        "max_samples": options.max_samples,
        "thinning": options.thinning,
        "seed": hex(options.seed),  # text, since JSON readers round or refuse long integers
        "init_strategy": options.init_strategy,
        "background": options.background,
        "transform": options.transform,
        "likelihood": options.likelihood,
        "missing": options.missing,
        "updates": options.updates,
        "rows_since": options.rows_since,
        "warps": options.warps,
        "request": asdict(options.request),
    }


def _unpack_options(stored: dict[str, Any], method: Method) -> Options:
    return Options(
        preset=stored["preset"],
        prior=_unpack_prior(stored["prior"]),
        num_chains=stored["num_chains"],
        num_warmup=stored["num_warmup"],
        max_warmup=stored["max_warmup"],
        num_samples=stored["num_samples"],
        max_samples=stored["max_samples"],
        thinning=stored["thinning"],
        seed=int(stored["seed"], 16),
        init_strategy=stored["init_strategy"],
        background=stored["background"],
        transform=stored["transform"],
        likelihood=stored["likelihood"],
        missing=stored["missing"],
        updates=stored["updates"],
        rows_since=stored["rows_since"],
        warps=stored["warps"],
        method=method,
        request=Request(**stored["request"] | {"prior": _unpack_prior(stored["request"]["prior"])}),
    )


def _unpack_prior(stored: dict[str, Any]) -> Prior:
    values: Any = {name: tuple(v) if isinstance(v, list) else v for name, v in stored.items()}
    return Prior(**values)
