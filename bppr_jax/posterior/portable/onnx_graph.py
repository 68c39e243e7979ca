"""The emulator as an ONNX graph, which ndonnx records while the emulator runs on its arrays."""

import json
from types import SimpleNamespace
from typing import Any

from bppr_jax._version import __version__
from bppr_jax.posterior.portable.model import PortableModel

DESCRIPTION = (
    "An emulator that was fitted by bppr_jax. X has a row for each point and a column for each "
    "of input_names; a category of text is given as the index of its level. The outputs are the "
    "posterior mean and the sd of a new observation. Both are NaN in a row that has an unusable "
    "value. This file contains the training inputs."
)
# Protocol Buffers cannot hold more.
MAX_BYTES = 2**31 - 1


def onnx_file(model: PortableModel) -> bytes:
    """Return a graph from `X` to `mean` and `sd`, all in double precision."""
    try:
        import ndonnx
        import onnx
    except ImportError as error:
        raise ImportError(
            f'Exporting to ONNX needs {error.name}. Install it with: pip install "bppr_jax[onnx]"'
        ) from error
    _check_size(model)
    xp = _namespace(ndonnx)
    X = ndonnx.argument(shape=("rows", len(model.input_names)), dtype=ndonnx.float64)
    codes = model.to_codes(X, xp)
    # A graph cannot raise an error, so a row with an unusable value gets NaN.
    is_unusable = xp.any(model.is_unusable(codes, xp), axis=1)[:, None]
    results = {}
    for name, values in zip(("mean", "sd"), model.at_codes(codes, xp, True), strict=True):
        values = xp.where(is_unusable, float("nan"), values)
        results[name] = xp.reshape(values, (-1, *model.row_shape))
    graph = ndonnx.build({"X": X}, results)
    graph.producer_name, graph.producer_version = "bppr_jax", __version__
    graph.doc_string = DESCRIPTION
    levels = {
        name: list(of) for name, of in zip(model.input_names, model.levels, strict=True) if of
    }
    described = {
        "input_names": model.input_names,
        "output_names": model.output_names,
        "levels": levels,
    }
    existing = {entry.key: entry.value for entry in graph.metadata_props}
    onnx.helper.set_model_props(graph, existing | {k: json.dumps(v) for k, v in described.items()})
    return graph.SerializeToString()


def _check_size(model: PortableModel) -> None:
    """Refuse a model whose Cholesky factors, which are most of it, would not fit in a file."""
    gps = (mixture.conditional_gp for mixture in model.emulator.mixtures)
    size = sum(gp.inverse_cholesky.nbytes for gp in gps if gp is not None)
    if size > 0.9 * MAX_BYTES:
        raise ValueError(
            f"This emulator takes {size / 1e9:.1f} GB, and an ONNX file holds at most 2 GB. "
            "Export it to a .py file, or fit fewer components."
        )


def _namespace(ndonnx: Any) -> SimpleNamespace:
    """Return ndonnx's functions, adding those that it lacks in float64 or by NumPy's names."""

    def arcsinh(values: Any) -> Any:
        size = ndonnx.abs(values)
        return ndonnx.sign(values) * ndonnx.log(size + ndonnx.sqrt(size * size + 1))

    def sinh(values: Any) -> Any:
        return (ndonnx.exp(values) - ndonnx.exp(-values)) / 2

    added = {"arcsinh": arcsinh, "sinh": sinh, "concatenate": ndonnx.concat}
    return SimpleNamespace(**vars(ndonnx) | added)
