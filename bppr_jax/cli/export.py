"""`bppr export`: write a model's emulator to a file that runs without this package."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bppr_jax import api
from bppr_jax.cli.options import Model, check_output


def export(
    model: Model,
    out: Annotated[Path, Option(metavar="PATH", help="A name that ends in .py or .onnx.")],
) -> None:
    """Write the emulator as a Python module that needs only NumPy, or as ONNX.

    Either gives the mean and the sd of a new observation, and contains the training inputs.
    """
    out = out.expanduser()
    check_output(out, [model])
    try:
        api.load_one(model).export(out)
    except ImportError as error:
        raise ValueError(str(error)) from None
