"""The columns of a file that flags name, or that a model needs."""

import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.cli.files import read_table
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
    """A table that should hold a model's inputs, and perhaps its `targets`."""
    categories = fit._job.inputs.text_levels
    if targets and fit.classes and isinstance(fit.classes[0], str):
        categories[fit.output_names[0]] = set(fit.classes)
    return read_table(
        path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        sheet=sheet,
        expected=fit.input_names + fit.output_names * targets,
        categories=categories,
    )


def named_columns(
    path: Path, frame: "pd.DataFrame", flag: str, given: list[str] | None
) -> list[str]:
    """The columns that a flag names. A comma separates names, unless a column has it in its own."""
    known = {_tidy(str(label)): label for label in frame.columns}
    names = []
    for text in given or []:
        names += [_tidy(name) for name in ([text] if _tidy(text) in known else text.split(","))]
    if absent := [name for name in names if name not in known]:
        raise DataError(
            f"{path}: there is no column {listing(absent)} for {flag}. "
            f"The columns are {listing(known, 30)}."
        )
    return [known[name] for name in dict.fromkeys(names)]


def possible_names(given: list[str]) -> set[str]:
    """What flags may mean, before the file says whether a comma is part of a name."""
    return {_tidy(name) for text in given for name in (text, *text.split(","))}


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def row_values(
    path: Path, frame: "pd.DataFrame", weights: str | None, noise_sd: str | None
) -> tuple[dict[str, Any], list[str]]:
    """The rows' weights and known noise, by the library's names, and the columns that held them."""
    values: dict[str, Any] = {}
    taken, labels = [], {_tidy(str(label)) for label in frame.columns}
    for name, text in (("weights", weights), ("noise_sd", noise_sd)):
        if text is None:
            continue
        if name == "noise_sd" and _tidy(text) not in labels and is_number(text):
            values[name] = np.full(len(frame), float(text))
            continue
        flag = f"--{name.replace('_', '-')}"
        if len(found := named_columns(path, frame, flag, [text])) > 1:
            raise ValueError(f"{flag} takes one column, not {listing(found)}.")
        values[name] = frame[found[0]]
        taken += found
    return values, taken


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
