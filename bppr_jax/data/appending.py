"""Reading new rows in the way that the training rows were read, and appending them.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *feature* is
one input as the user gave it. A *field* is a y of more than two dimensions, and its *layout* is its
shape and labels. An output is *absent* if it is missing in every training row.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.levels import find_levels, level_indices
from bppr_jax.data.response import ResponseEncoding
from bppr_jax.data.rows import Rows, read_row_values
from bppr_jax.data.tables import Column, Table, as_table, is_scalar
from bppr_jax.data.tables.alignment import NO_LABELS
from bppr_jax.data.tables.labels import is_numbering, label_key, match_labels
from bppr_jax.data.tables.layout import Layout


def join_inputs(inputs: InputEncoding, codes: np.ndarray, table: Table, lenient: bool) -> Any:
    """Return a frame of the old rows and the new. If `lenient`, missing values are allowed."""
    columns = [table.column(position) for position in inputs.locate(table)]
    features = tuple(map(_with_new_levels, inputs.features, columns))
    more = [
        feature.read(column, lenient) for feature, column in zip(features, columns, strict=True)
    ]
    return replace(inputs, features=features).to_frame(np.vstack([codes, np.column_stack(more)]))


def _with_new_levels(feature: Feature, column: Column) -> Feature:
    """Return the feature, with any levels that only the new column has."""
    if not feature.levels or feature.interpolates:
        return feature
    blank, _ = column.blanks()
    column = column.take(np.flatnonzero(~blank))
    new_levels = []
    for row in np.unique(column.read(), return_index=True)[1]:
        one_row = column.take(np.array([row]))
        try:
            level_indices(one_row, feature.known_levels)
        except DataError:
            (level,) = find_levels(one_row, listed=True, in_frame=True) or ()
            if isinstance(level, str) != isinstance(feature.levels[0], str):
                raise
            new_levels.append(level)
    return replace(feature, unseen=(*feature.unseen, *new_levels))


def new_outputs(response: ResponseEncoding, y: Any, count: int) -> Table:
    """View the response of `count` rows as a table. One row may be a number or a vector."""
    if response.layout:
        y = _in_layout(response.layout, y, count)
    has_several_outputs = len(response.names) > 1
    is_one_row = (
        count == 1 and has_several_outputs and not isinstance(y, Mapping) and np.ndim(y) == 1
    )
    if is_one_row and hasattr(y, "dims"):
        return as_table(y.expand_dims("_row"), "y")
    if is_one_row and hasattr(y, "index") and hasattr(y, "to_frame"):
        return replace(as_table(y.to_frame().T, "y"), labels=NO_LABELS)
    if is_one_row or is_scalar(y):
        y = np.reshape(np.asanyarray(y), (1, -1))
    if has_several_outputs and _has_outputs_first(response, y):
        y = y.T
    return as_table(y, "y")


def _has_outputs_first(response: ResponseEncoding, y: Any) -> bool:
    """Whether y is an xarray matrix in which only the first dimension is labelled by output."""
    if not hasattr(y, "dims") or getattr(y, "ndim", 0) != 2 or is_numbering(response.names):
        return False
    first, second = (set(map(str, y.indexes.get(dim, ()))) for dim in y.dims)
    return first == set(response.names) != second


def _in_layout(layout: Layout, y: Any, count: int) -> Any:
    """Put a field's rows first, and its other dimensions in their training order."""
    if hasattr(y, "dims") and layout.dims and set(y.dims) >= set(layout.dims[1:]):
        y = y.transpose(..., *layout.dims[1:])
    if count == 1 and np.shape(y) == tuple(layout.shape):
        y = y.expand_dims("_row") if hasattr(y, "dims") else np.asanyarray(y)[None]
    return y


def locate_outputs(
    response: ResponseEncoding, table: Table, argument: str = "y", allow_subset: bool = False
) -> list[int | None] | None:
    """Return the column of `table` that holds each output, or None to pair them by position."""
    names, trained, given = response.names, response.layout, table.layout
    if not table.named or table.is_vector or (given and not given.has_labels):
        return None
    if trained and not trained.has_labels and not set(table.names) & set(names):
        return None
    if len(names) == len(table.names) == 1:
        # Nothing can be swapped, and a lone column's name is often an accident of arithmetic.
        both_named = names != ("y",) and not (is_numbering(names) or is_numbering(table.names))
        if both_named and label_key(names[0]) != label_key(table.names[0]):
            warn(
                f"{argument} is labelled {table.names[0]!r}, but the fit's output is "
                f"{names[0]!r}. It is taken to be that output; rename it if that is right."
            )
        return None
    return match_labels(names, table.names, argument, allow_subset=allow_subset)


def read_outputs(response: ResponseEncoding, table: Table, count: int, lenient: bool) -> np.ndarray:
    """Read Y of `count` new rows, with a class as 0 or 1.

    If `lenient`, a missing value becomes NaN. It always does for an absent output.
    """
    positions = locate_outputs(response, table)
    if table.num_rows != count or (positions is None and len(table.names) != len(response.names)):
        _check_shape(response, table)
        raise DataError(
            f"y must have {count} row(s), as X has, and the fit's output(s) "
            f"{listing(response.names)}, but it has {table.num_rows} row(s) and "
            f"{len(table.names)} column(s)."
        )
    return read_located(response, table, positions, lenient)


def read_located(
    response: ResponseEncoding, table: Table, positions: list[int | None] | None, lenient: bool
) -> np.ndarray:
    """Read Y from the columns that `locate_outputs` gave. An output that has none is NaN."""
    if positions is None:
        _check_shape(response, table)
        positions = list(range(len(response.names)))
    reader = Feature("y", "categorical" if response.classes else "numeric", response.classes)
    Y = np.full((table.num_rows, len(positions)), np.nan)
    for output, (position, absent) in enumerate(zip(positions, response.absent, strict=True)):
        if position is not None:
            Y[:, output] = reader.read(table.column(position), lenient or absent)
    return Y


def _check_shape(response: ResponseEncoding, table: Table) -> None:
    """Refuse a field whose rows have another shape than they had in training."""
    shape = response.layout.shape if response.layout else [len(response.names)]
    if table.layout and table.layout.shape != shape:
        raise DataError(
            f"A row of y has shape {tuple(table.layout.shape)}, but in training it had "
            f"{tuple(shape)}."
        )


def join_outputs(
    response: ResponseEncoding, Y: np.ndarray, table: Table, count: int, lenient: bool
) -> np.ndarray:
    """Return Y of the old rows followed by the `count` new ones."""
    more = read_outputs(response, table, count, lenient)
    if len(unexpected := np.argwhere(response.absent & ~np.isnan(more))):
        row, output = unexpected[0]
        raise DataError(
            f"y has a value for {response.names[output]!r} in {table.column(0).row(row)}, but that "
            "output is missing in all the earlier rows. Set it to NaN, or fit afresh on the rows "
            "that have it."
        )
    return np.vstack([Y, more])


def join_rows(rows: Rows, old: int, count: int, weights: Any, noise_sd: Any) -> Rows:
    """Return the weights and the known noise of the `old` rows followed by `count` new ones."""
    weights = read_row_values("weights", weights, count)
    noise_sd = read_row_values("noise_sd", noise_sd, count)
    if rows.noise_sd is None and noise_sd is not None:
        raise ValueError(
            "noise_sd does not work with a fit whose noise was not known. Fit all the rows afresh."
        )
    joined: list[np.ndarray | None] = []
    for name, before, more in (
        ("weights", rows.weights, weights),
        ("noise_sd", rows.noise_sd, noise_sd),
    ):
        if before is not None and more is None:
            if np.ptp(before):
                raise ValueError(f"This fit's rows differ in {name}, so the new ones need it too.")
            more = np.full(count, before[0])
        if more is None:
            joined.append(None)
        else:
            joined.append(np.r_[np.ones(old) if before is None else before, more])
    return Rows(*joined)
