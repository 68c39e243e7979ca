"""The emulator as a Python module that needs only NumPy."""

import base64
import io
import textwrap

import numpy as np

from bppr_jax._version import __version__
from bppr_jax.posterior.portable.model import PortableModel
from bppr_jax.posterior.portable.source import copy_source

TEMPLATE = '''\
"""An emulator that was fitted and exported by bppr_jax {version}. It needs only NumPy.

    mean = predict(X)
    mean, sd = predict(X, return_std=True)

INPUT_NAMES, LEVELS and OUTPUT_NAMES describe it. The numbers at the end of this file include the
training inputs, and the training outputs can be recovered from them approximately.
"""

import base64
import io
import math
from types import SimpleNamespace

import numpy as np

__all__ = ["INPUT_NAMES", "LEVELS", "OUTPUT_NAMES", "predict"]


def predict(X, return_std=False):
    """Return the posterior mean at the rows of X, in the units of the training outputs.

    X is an array with a column for each of INPUT_NAMES, or a data frame or a mapping that has
    those names. With `return_std`, the sd of a new observation comes second.
    """
    return MODEL.predict(X, return_std)


{definitions}


def build_model(arrays):
    return {model}


ARCHIVE = """
{archive}
"""

MODEL = build_model(np.load(io.BytesIO(base64.b64decode(ARCHIVE)), allow_pickle=False))
INPUT_NAMES = MODEL.input_names
OUTPUT_NAMES = MODEL.output_names
LEVELS = {{name: levels for name, levels in zip(INPUT_NAMES, MODEL.levels) if levels}}
'''


def python_file(model: PortableModel) -> bytes:
    """Return the module's source. The user's names appear in it only as string literals."""
    source = copy_source(model, attributes={"predict", "output_names"})
    archive = io.BytesIO()
    np.savez_compressed(archive, *source.arrays)
    return TEMPLATE.format(
        version=__version__,
        definitions="\n\n\n".join(source.definitions),
        model=textwrap.indent(source.expression, "    ").lstrip(),
        archive=base64.encodebytes(archive.getvalue()).decode().strip(),
    ).encode()
