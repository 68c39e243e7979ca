"""Which training rows are left out for their missing values."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.inputs import listed_positions
from bppr_jax.data.levels import missing_rows
from bppr_jax.data.limits import MIN_ROWS
from bppr_jax.data.tables import as_table

CHOICES = ("error", "drop", "impute")


class UsableRows(NamedTuple):
    """The training data that is left, and for each of the caller's rows whether it was dropped."""

    X: Any
    y: Any
    dropped: np.ndarray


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
        for position in range(len(table.names)):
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
    warnings.warn(
        f"Left out {dropped.sum()} of {len(dropped)} rows that {reason}, such as {first}.",
        stacklevel=2,
    )
    return UsableRows(inputs.take(kept), outputs.take(kept), dropped)
