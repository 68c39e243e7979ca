"""The groups of training rows that cross-validation keeps together."""

from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError
from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.repeats import input_groups
from bppr_jax.data.rows import Rows
from bppr_jax.data.tables import Column, as_table, is_scalar


def read_groups(groups: Any, inputs: InputEncoding, codes: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the group of every training row, numbered from 0.

    Args:
        groups: A label for each of the caller's rows, or a table of such labels. It may instead
            name one or more inputs, whose values are then the labels.
        codes: The training inputs, with categories as level indices.
        rows: It says which of the caller's rows the training rows came from.
    """
    num_given = len(codes) if rows.uses is None else len(rows.uses)
    names = [groups] if isinstance(groups, str) else groups
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if is_text and 0 < len(names) <= len(inputs.names) and len(names) != num_given:
        try:
            return input_groups(codes[:, [inputs.index(name) for name in names]])
        except DataError as error:
            raise DataError(f"In groups: {error}") from None
    if is_scalar(groups):
        raise TypeError(f"groups must hold a label for each row, or name inputs, not {groups!r}.")
    table = as_table(groups, "groups")
    if table.num_rows != num_given or not table.names:
        raise DataError(
            f"groups needs a label for each of the {num_given} rows that the fit was given, but "
            f"it has {table.num_rows}."
        )
    table = table.take(rows.positions(len(codes)))
    numbers = [_number_labels(table.column(position)) for position in range(len(table.names))]
    return np.unique(np.column_stack(numbers), axis=0, return_inverse=True)[1].ravel()


def _number_labels(column: Column) -> np.ndarray:
    """Number the labels of one column, which may be of any type, dates included."""
    import pandas as pd

    numbers = pd.factorize(column.values)[0]
    missing = numbers < 0 if column.missing is None else (numbers < 0) | column.missing
    if missing.any():
        raise DataError(f"groups has no label in {column.row(int(missing.argmax()))}. Give it one.")
    return numbers
