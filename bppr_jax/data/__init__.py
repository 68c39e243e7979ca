"""Frames, arrays and files in; checked, encoded and scaled arrays out."""

from bppr_jax.data.errors import DataError, DataTypeError
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding, fit_inputs
from bppr_jax.data.response import ResponseEncoding, fit_classes, fit_response
from bppr_jax.data.rows import Rows, training_rows
from bppr_jax.data.tables import check_aligned

__all__ = [
    "DataError",
    "DataTypeError",
    "Feature",
    "InputEncoding",
    "ResponseEncoding",
    "Rows",
    "check_aligned",
    "fit_classes",
    "fit_inputs",
    "fit_response",
    "training_rows",
]
