"""Further rows, read as a fit's own were, and joined to them."""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding
from bppr_jax.data.levels import find_levels, level_indices
from bppr_jax.data.response import ResponseEncoding
from bppr_jax.data.rows import Rows, read_row_values
from bppr_jax.data.tables import Column, as_new_rows, as_table


def join_inputs(inputs: InputEncoding, codes: np.ndarray, X: Any, lenient: bool) -> Any:
    """A frame of all the rows. If `lenient`, a missing value stays in it, and is no error."""
    table = as_new_rows(X, inputs.names)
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


def join_outputs(
    response: ResponseEncoding, Y: np.ndarray, y: Any, count: int, lenient: bool
) -> np.ndarray:
    """Y of all the rows, where a class is 0 or 1."""
    names = response.names
    if np.isscalar(y) or (count == 1 and len(names) > 1 and np.ndim(y) == 1):
        y = y.to_frame().T if hasattr(y, "to_frame") else np.reshape(y, (1, -1))
    table = as_table(y, "y")
    by_name = table.named and set(names) <= set(table.names)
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
    return np.vstack([Y, np.column_stack([reader.read(column, lenient) for column in columns])])


def join_rows(rows: Rows, old: int, count: int, X: Any, weights: Any, noise_sd: Any) -> Rows:
    """The weights and known noise of the `old` rows and of `count` more."""
    weights = read_row_values("weights", weights, count, X)
    noise_sd = read_row_values("noise_sd", noise_sd, count, X)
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
