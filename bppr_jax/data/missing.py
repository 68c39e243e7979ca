"""Which training rows and outputs are left out for their missing values.

An output is *absent* if it is missing in every training row. A *failed run* is a row that has
inputs but no response; it is remembered so that suggestions keep away from it. *Codes* are rows of
inputs, with numbers as they are and categories as level indices.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.inputs import InputEncoding, listed_positions
from bppr_jax.data.levels import missing_rows
from bppr_jax.data.limits import MIN_ROWS
from bppr_jax.data.tables import Table, as_table

CHOICES = ("error", "drop", "impute")


class UsableRows(NamedTuple):
    """The training data that remains, and whether each of the caller's rows was dropped."""

    X: Any
    y: Any
    dropped: np.ndarray


def absent_outputs(outputs: Table) -> np.ndarray:
    """Return which outputs have no value in any row, as land has none in an ocean model.

    If that is so of every output, none counts as absent, and reading y reports the missing values.
    """
    absent = np.zeros(len(outputs.names), bool)
    for position in range(len(absent)):
        column = outputs.column(position)
        # For most outputs the first row has a value, and the rest need not be read.
        parts = column.take(np.arange(min(outputs.num_rows, 1))), column
        absent[position] = all(missing_rows(part, listed=False).all() for part in parts)
    return absent & ~absent.all()


def usable_rows(X: Any, y: Any, missing: str, categorical: Any = None) -> UsableRows:
    """Leave out the rows that lack a response and, under "drop", those that lack an input.

    Under "error" every row stays, so that reading it reports the missing value.
    """
    if not isinstance(missing, str) or missing not in CHOICES:
        raise ValueError(f"missing must be one of {listing(CHOICES)}, not {missing!r}.")
    inputs = as_table(X, "X")
    dropped = np.zeros(inputs.num_rows, bool)
    if missing == "error" or y is None or (outputs := as_table(y, "y")).num_rows != len(dropped):
        return UsableRows(inputs, y, dropped)
    listed = listed_positions(inputs.names, categorical)
    counts: dict[str, int] = {}
    first = ""
    for table in (inputs, outputs) if missing == "drop" else (outputs,):
        skipped = absent_outputs(table) if table is outputs else np.zeros(len(table.names), bool)
        for position in np.flatnonzero(~skipped).tolist():
            column = table.column(position)
            lacking = missing_rows(column, listed=table is inputs and position in listed)
            if lacking.any():
                counts[column.label] = int(lacking.sum())
                first = first or f"{column.label} in {column.row(int(lacking.argmax()))}"
                dropped |= lacking
    if not counts:
        return UsableRows(inputs, outputs, dropped)
    kept = np.flatnonzero(~dropped)
    if len(kept) < MIN_ROWS:
        worst = max(counts, key=counts.__getitem__)
        raise DataError(
            f"Only {len(kept)} of {len(dropped)} rows are left without missing values, while a fit "
            f"needs at least {MIN_ROWS}. {worst} lacks the most values ({counts[worst]}): fill "
            "them in or leave that column out."
        )
    reason = (
        "have missing values" if missing == "drop" else "lack a response, which is never imputed"
    )
    warn(f"Left out {dropped.sum()} of {len(dropped)} rows that {reason}, such as {first}.")
    return UsableRows(inputs.take(kept), outputs.take(kept), dropped)


def failed_runs(X: Any, y: Any, left_out: np.ndarray, absent: np.ndarray) -> Table:
    """Return the inputs of those rows among `left_out` that lack a response."""
    outputs = as_table(y, "y")
    lacking = np.zeros(len(left_out), bool)
    for position in np.flatnonzero(~absent).tolist():
        blank, words = outputs.column(position).take(left_out).blanks()
        blank[list(words)] = True
        lacking |= blank
    return as_table(X, "X").take(left_out[lacking])


def readable_codes(inputs: InputEncoding, table: Table) -> np.ndarray:
    """Return the codes of the rows that can be encoded, and skip the others.

    The table is halved until the unreadable rows stand alone. Such a row could never be suggested,
    so it need not be remembered.
    """
    try:
        codes = replace(inputs, imputes=True).codes(table)
    except DataError:
        if table.num_rows < 2:
            return np.empty((0, len(inputs.names)))
        halves = np.array_split(np.arange(table.num_rows), 2)
        return np.vstack([readable_codes(inputs, table.take(half)) for half in halves])
    return codes if inputs.imputes else codes[~np.isnan(codes).any(axis=1)]
