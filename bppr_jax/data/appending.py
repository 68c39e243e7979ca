"""Further rows, read as a fit's own were, and joined to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.levels import find_levels, level_indices
from bppr_jax.data.response import ResponseEncoding
from bppr_jax.data.rows import Rows, read_row_values
from bppr_jax.data.tables import Column, Table, as_table, is_scalar
from bppr_jax.data.tables.alignment import NO_LABELS
from bppr_jax.data.tables.layout import Layout


def join_inputs(inputs: InputEncoding, codes: np.ndarray, table: Table, lenient: bool) -> Any:
    """A frame of all the rows. If `lenient`, a missing value stays in it, and is no error."""
    columns = [table.column(position) for position in inputs.locate(table)]
    features = tuple(map(_with_new_levels, inputs.features, columns))
    more = [
        feature.read(column, lenient) for feature, column in zip(features, columns, strict=True)
    ]
    return replace(inputs, features=features).to_frame(np.vstack([codes, np.column_stack(more)]))


def _with_new_levels(feature: Feature, column: Column) -> Feature:
    if not feature.levels or feature.interpolates:
        return feature
    blank, _ = column.blanks()
    column = column.take(np.flatnonzero(~blank))
    new = []
    for row in np.unique(column.read(), return_index=True)[1]:
        one = column.take(np.array([row]))
        try:
            level_indices(one, feature.known_levels)
        except DataError:
            (level,) = find_levels(one, listed=True, in_frame=True) or ()
            if isinstance(level, str) != isinstance(feature.levels[0], str):
                raise
            new.append(level)
    return replace(feature, unseen=(*feature.unseen, *new))


def new_outputs(response: ResponseEncoding, y: Any, count: int) -> Table:
    """The response of `count` rows as a table. That of one row may be a number or a vector."""
    if response.layout:
        y = _in_layout(response.layout, y, count)
    several = count == 1 and len(response.names) > 1 and not isinstance(y, Mapping)
    several = several and np.ndim(y) == 1
    if several and hasattr(y, "dims"):
        return as_table(y.expand_dims("_row"), "y")
    if several and hasattr(y, "to_frame"):
        return replace(as_table(y.to_frame().T, "y"), labels=NO_LABELS)
    if several or is_scalar(y):
        y = np.reshape(np.asanyarray(y), (1, -1))
    return as_table(y, "y")


def _in_layout(layout: Layout, y: Any, count: int) -> Any:
    """A response of more than two dimensions, with its rows first and the rest as in training."""
    if hasattr(y, "dims") and layout.dims and set(y.dims) >= set(layout.dims[1:]):
        y = y.transpose(..., *layout.dims[1:])
    if count == 1 and np.shape(y) == tuple(layout.shape):
        y = y.expand_dims("_row") if hasattr(y, "dims") else np.asanyarray(y)[None]
    return y


def _check_layout(response: ResponseEncoding, table: Table, by_name: bool) -> None:
    old, new = response.layout, table.layout
    if by_name or not new:
        return
    shape = old.shape if old else [len(response.names)]
    if new.shape != shape:
        raise DataError(
            f"A row of y has shape {tuple(new.shape)}, but in training it had {tuple(shape)}."
        )
    if old and set(old.coords) & set(old.dims) and set(new.coords) & set(new.dims):
        absent = sorted(set(response.names) - set(table.names))
        raise DataError(
            f"y lacks the output(s) {listing(absent, 3)}, as its labels differ from those in "
            "training. Correct them, or pass y.values to pair the outputs by position."
        )


def read_outputs(response: ResponseEncoding, table: Table, count: int, lenient: bool) -> np.ndarray:
    """Y of further rows, where a class is 0 or 1. An absent output may always be missing."""
    names = response.names
    by_name = table.named and set(names) <= set(table.names)
    _check_layout(response, table, by_name)
    if table.num_rows != count or not (by_name or len(table.names) == len(names)):
        raise DataError(
            f"y must have {count} row(s), as X has, and the fit's output(s) {listing(names)}, but "
            f"it has {table.num_rows} row(s) and {len(table.names)} column(s)."
        )
    places = {name: place for place, name in enumerate(table.names)}
    reader = (
        Feature("y", "categorical", response.classes)
        if response.classes
        else Feature("y", "numeric")
    )
    columns = (table.column(places[name] if by_name else i) for i, name in enumerate(names))
    pairs = zip(columns, response.absent, strict=True)
    return np.column_stack([reader.read(column, lenient or absent) for column, absent in pairs])


def join_outputs(
    response: ResponseEncoding, Y: np.ndarray, table: Table, count: int, lenient: bool
) -> np.ndarray:
    """Y of all the rows."""
    more = read_outputs(response, table, count, lenient)
    if len(found := np.argwhere(response.absent & ~np.isnan(more))):
        row, output = found[0]
        raise DataError(
            f"y has a value for {response.names[output]!r} in {table.column(0).row(row)}, but that "
            "output is missing in all the earlier rows. Set it to NaN, or fit afresh on the rows "
            "that have it."
        )
    return np.vstack([Y, more])


def join_rows(rows: Rows, old: int, count: int, weights: Any, noise_sd: Any) -> Rows:
    """The weights and known noise of the `old` rows and of `count` more."""
    weights = read_row_values("weights", weights, count)
    noise_sd = read_row_values("noise_sd", noise_sd, count)
    if rows.noise_sd is None and noise_sd is not None:
        raise ValueError(
            "noise_sd does not work with a fit whose noise was not known. Fit all the rows afresh."
        )
    joined = []
    for name, before, more in (
        ("weights", rows.weights, weights),
        ("noise_sd", rows.noise_sd, noise_sd),
    ):
        if before is not None and more is None:
            if np.ptp(before):
                raise ValueError(f"This fit's rows differ in {name}, so the new ones need it too.")
            more = np.full(count, before[0])
        joined.append(
            None if more is None else np.r_[np.ones(old) if before is None else before, more]
        )
    return Rows(*joined)
