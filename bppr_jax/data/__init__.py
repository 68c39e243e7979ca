"""Frames, arrays and files in; checked, encoded and scaled arrays out."""

from bppr_jax.data.errors import DataError, DataTypeError
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding, fit_inputs
from bppr_jax.data.missing import usable_rows
from bppr_jax.data.response import ResponseEncoding, fit_response
from bppr_jax.data.tables import check_aligned

__all__ = [
    "DataError",
    "DataTypeError",
    "Feature",
    "InputEncoding",
    "ResponseEncoding",
    "check_aligned",
    "fit_inputs",
    "fit_response",
    "usable_rows",
]
