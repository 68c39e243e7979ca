"""Find the columns of a file that flags name, or that a model needs.

A model's *targets* are its outputs, the columns that it predicts.
"""

import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.cli.files import read_table
from bppr_jax.cli.fit_flags import flag_name
from bppr_jax.data.errors import DataError, listing
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import pandas as pd


def read_inputs(
    fit: Fit,
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: str | None,
    sheet: str | None,
    targets: bool = False,
) -> "pd.DataFrame":
    """Read a table that should hold a model's inputs and, if `targets` is true, its targets.

    The model's names and levels help to find the header, and keep categories as they were typed.
    """
    expected, categories = list(fit.input_names), fit._job.inputs.text_levels
    if targets:
        expected += fit.output_names
        if fit.classes and isinstance(fit.classes[0], str):
            categories[fit.output_names[0]] = set(fit.classes)
    return read_table(
        path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        expected=expected,
        categories=categories,
    )


def named_columns(
    path: Path, frame: "pd.DataFrame", flag: str, given: list[str] | None
) -> list[str]:
    """Return the columns of a frame that the values of a flag name, and refuse an unknown name.

    A comma in a value separates names, unless the whole value is itself the name of a column.
    """
    columns = {_normalise(str(label)): label for label in frame.columns}
    names = []
    for value in given or []:
        parts = [value] if _normalise(value) in columns else value.split(",")
        names += [_normalise(part) for part in parts]
    if unknown := [name for name in names if name not in columns]:
        raise DataError(
            f"{path}: there is no column {listing(unknown)} for {flag}. "
            f"The columns are {listing(columns, 30)}."
        )
    return [columns[name] for name in dict.fromkeys(names)]


def possible_names(given: list[str]) -> set[str]:
    """Return every name that a flag's values may mean: for "a,b", these are "a,b", "a" and "b"."""
    return {_normalise(name) for value in given for name in (value, *value.split(","))}


def row_values(
    path: Path, frame: "pd.DataFrame", weights: str | None, noise_sd: str | None
) -> tuple[dict[str, Any], list[str]]:
    """Look up --weights and --noise-sd, which give a value for each row.

    Returns the values as keyword arguments for the library, and the columns that held them.
    """
    arguments: dict[str, Any] = {}
    used_columns = []
    labels = {_normalise(str(label)) for label in frame.columns}
    for name, text in (("weights", weights), ("noise_sd", noise_sd)):
        if text is None:
            continue
        if name == "noise_sd" and _normalise(text) not in labels and is_number(text):
            arguments[name] = np.full(len(frame), float(text))
            continue
        columns = named_columns(path, frame, flag_name(name), [text])
        if len(columns) > 1:
            raise ValueError(f"{flag_name(name)} takes one column, not {listing(columns)}.")
        arguments[name] = frame[columns[0]]
        used_columns += columns
    return arguments, used_columns


def is_number(text: str) -> bool:
    """Whether Python can read the text as a float."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def _normalise(name: str) -> str:
    """Trim a name, and give its accented letters the one Unicode form that files are read in."""
    return unicodedata.normalize("NFC", name.strip())
