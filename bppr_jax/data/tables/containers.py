"""From arrays, lists, dictionaries and the frames of any library to a `Table`.

Throughout, `argument` is the name under which the caller passed the data, such as "X" or "y". It
appears in messages, and in the default names of the columns.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, DataTypeError
from bppr_jax.data.limits import check_columns
from bppr_jax.data.tables.alignment import NO_LABELS, RowLabels, check_labels
from bppr_jax.data.tables.columns import Column
from bppr_jax.data.tables.labels import is_numbering
from bppr_jax.data.tables.layout import Layout
from bppr_jax.data.tables.table import Table


def as_table(data: Any, argument: str) -> Table:
    """View `data` as a table. A vector is one column."""
    if isinstance(data, Table):
        return data
    if _is_instance(data, "scipy.sparse", "sparray", "spmatrix"):
        raise DataTypeError(
            f"{argument} is sparse, and sparse input is not supported. Pass {argument}.toarray()."
        )
    if data is None or isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataTypeError(
            f"{argument} must be an array or a data frame, not {type(data).__name__}."
        )
    if _is_instance(data, "pandas", "Categorical", "CategoricalIndex"):
        data = sys.modules["pandas"].Series(data)
    if _is_instance(data, "pandas", "DataFrame", "Series"):
        return _from_pandas(data, argument)
    if _is_instance(data, "xarray", "DataArray"):
        return _from_xarray(data, argument)
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        return _from_records(data, argument)
    if isinstance(data, Mapping):
        return _from_mapping(list(data), list(data.values()), argument)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping(data.dtype.names, [data[name] for name in data.dtype.names], argument)
    if not isinstance(data, np.ndarray | list | tuple):
        table = _from_narwhals(data, argument)
        if table is not None:
            return table
    return _from_array(data, argument)


def as_new_rows(data: Any, names: tuple[str, ...]) -> Table:
    """View the inputs of a prediction as a table. With several inputs a vector is one row."""
    if isinstance(data, list | tuple) and not data:
        data = np.empty((0, len(names)))
    if _is_instance(data, "pandas", "Series"):
        index = [str(label) for label in data.index]
        has_text = any(isinstance(label, str) for label in data.index)
        has_labels = has_text or (len(index) == len(names) and not is_numbering(index))
        if (len(names) > 1 and has_labels) or set(index) == set(names):
            data = data.to_frame().T
    if labels := set(_labels(data, 0)):
        if data.ndim == 1 and (len(names) > 1 or labels == set(names)):
            data = data.expand_dims("_row")
        elif labels >= set(names) and not set(_labels(data, 1)) >= set(names):
            data = data.T
    table = as_table(data, "X")
    if table.is_vector and len(names) > 1:
        if table.num_rows != len(names):
            raise DataError(
                f"X is a vector of {table.num_rows} values, but the model has {len(names)} inputs. "
                f"Reshape your data to (rows, {len(names)})."
            )
        column = table.column(0)
        row = np.ma.masked_array(column.values, False if column.missing is None else column.missing)
        return _from_array(row[None, :], "X")
    return table


def check_aligned(X: Any, y: Any, name: str = "y", first: str = "X") -> None:
    """Refuse two arguments, named `first` and `name`, whose row labels disagree."""

    def labels(data: Any, argument: str) -> RowLabels:
        may_have = isinstance(data, Table | Mapping) or hasattr(data, "loc")
        return as_table(data, argument).labels if may_have and not is_scalar(data) else NO_LABELS

    check_labels(labels(X, first), labels(y, name), first, name)


def _is_instance(data: Any, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: an instance implies that its module is loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(data, tuple(getattr(loaded, c) for c in classes))


def _labels(data: Any, axis: int) -> list[str]:
    """Return a DataArray's labels along an axis, unless they only count from 0."""
    if not _is_instance(data, "xarray", "DataArray") or not axis < data.ndim <= 2:
        return []
    labels = [str(label) for label in data.indexes.get(data.dims[axis], ())]
    return [] if labels == [str(position) for position in range(len(labels))] else labels


def _default_names(argument: str, count: int, is_vector: bool) -> tuple[str, ...]:
    check_columns(count, argument)
    if is_vector and argument == "y":
        return ("y",)
    return tuple(f"{argument.lower()}{position + 1}" for position in range(count))


def _label(argument: str, name: str) -> str:
    return argument if name == argument else f"{argument} column {name!r}"


def _to_array(data: Any, argument: str) -> np.ndarray:
    """Convert to a NumPy array, keeping any mask, and keeping numbers apart from text."""
    if not isinstance(data, list | tuple):
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        # JAX's bfloat16 and its kin are opaque to NumPy.
        return array.astype(np.float64) if array.dtype.kind == "V" else array
    try:
        array = np.asarray(data)
    except ValueError as error:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in data]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        where = "" if row is None else f" (row 0 has {lengths[0]}, row {row} has {lengths[row]})"
        raise DataError(
            f"{argument} is ragged{where}. Give every row one value for each column."
        ) from error
    # NumPy would turn the numbers beside a piece of text into text, NaN included.
    array = np.array(data, dtype=object) if array.dtype.kind in "US" else array
    if any(map(np.ma.is_masked, data)):
        return np.ma.masked_array(array, [np.ma.getmaskarray(row) for row in data])
    return array


def _from_array(data: Any, argument: str) -> Table:
    """Read an array or nested lists. A y of over two dimensions is flattened into columns."""
    array = _to_array(data, argument)
    layout = None
    if array.ndim > 2 and argument == "y":
        layout = Layout(list(array.shape[1:]))
        array = array.reshape(len(array), math.prod(layout.shape))
    if array.ndim not in (1, 2):
        raise DataError(
            f"{argument} must have one or two dimensions, but this {type(data).__name__} has shape "
            f"{array.shape}. Reshape your data to (rows, columns)."
        )
    is_vector = array.ndim == 1
    matrix = array[:, None] if is_vector else array
    values = np.asarray(matrix)
    mask = np.ma.getmaskarray(matrix) if np.ma.is_masked(matrix) else None
    names = _default_names(argument, matrix.shape[1], is_vector)
    names = layout.names if layout else names

    def column(position: int) -> Column:
        missing = None if mask is None else mask[:, position]
        return Column(_label(argument, names[position]), values[:, position], missing)

    return Table(argument, names, False, len(matrix), is_vector, column, layout=layout)


def _from_records(records: Sequence[Any], argument: str) -> Table:
    """Read a list with a dictionary for each row. A key that a row lacks is a missing value."""
    for row, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise DataTypeError(
                f"{argument} has a dictionary in row 0 and a {type(record).__name__} in row {row}. "
                "Give every row in the same form."
            )
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_columns(len(keys), argument)
    columns = [np.fromiter((r.get(key) for r in records), object, len(records)) for key in keys]
    return _from_mapping(keys, columns, argument)


def _from_mapping(keys: Sequence[Any], columns: Any, argument: str) -> Table:
    """Read named columns of one length. A scalar counts as a column of one row."""
    check_columns(len(keys), argument)
    names = tuple(map(str, keys))
    parts = [as_table([part] if is_scalar(part) else part, argument) for part in columns]
    for name, part in zip(names, parts, strict=True):
        if not part.is_vector or part.num_rows != parts[0].num_rows:
            raise DataError(
                f"{_label(argument, name)} must be a vector of {parts[0].num_rows} values, as long "
                f"as the first column, but has shape ({part.num_rows}, {len(part.names)})."
            )

    labelled = [i for i, part in enumerate(parts) if part.labels.index is not None]
    labels = parts[labelled[0]].labels if labelled else NO_LABELS
    for i in labelled[1:]:
        pair = (f"{argument}[{keys[place]!r}]" for place in (labelled[0], i))
        check_labels(labels, parts[i].labels, *pair)

    def column(position: int) -> Column:
        return replace(parts[position].column(0), label=_label(argument, names[position]))

    return Table(argument, names, True, parts[0].num_rows if parts else 0, False, column, labels)


def is_scalar(value: Any) -> bool:
    """Whether a value is one number, piece of text or label, and not a collection."""
    plain = value is None or np.isscalar(value) or getattr(value, "shape", None) == ()
    return plain or _is_instance(value, "pandas", "Interval", "Period")


def _from_pandas(data: Any, argument: str) -> Table:
    """Read pandas directly: narwhals refuses repeated labels even in columns that go unused."""
    is_vector = data.ndim == 1
    labels = [data.name] if is_vector else list(data.columns)
    named = labels != [None]
    names = tuple(map(str, labels)) if named else _default_names(argument, 1, is_vector)

    def column(position: int) -> Column:
        series = data if is_vector else data.iloc[:, position]
        kind = series.dtype.name
        if kind.startswith(("period[Y", "period[A")):  # years are numbers
            series = series.astype(str).where(series.notna())
        elif kind.startswith(("period", "interval")):
            series = series.astype("category").cat.as_ordered()
        label, missing = _label(argument, names[position]), series.isna().to_numpy()
        if series.dtype.name != "category":
            return Column(label, series.to_numpy(), missing, index=data.index)
        declared = series.cat.categories.to_numpy()
        # Taking from the levels keeps whole numbers whole beside a missing value.
        values = declared[series.cat.codes.to_numpy()] if len(declared) else series.to_numpy()
        return Column(label, values, missing, True, data.index, declared, bool(series.cat.ordered))

    return Table(argument, names, named, len(data), is_vector, column, RowLabels(data.index))


def _from_xarray(data: Any, argument: str) -> Table:
    """Read a DataArray. A dimension without a coordinate has no labels, as in xarray."""
    table = _from_array(data, argument)
    index = data.indexes.get(data.dims[0])
    names = _labels(data, 1) if argument == "X" else []
    if argument == "y" and data.ndim == 2:
        names = [str(label) for label in data.indexes.get(data.dims[1], ())]
    if table.layout:
        layout = Layout.of_labelled(data)
        table, names = replace(table, layout=layout), list(layout.names)

    def column(position: int) -> Column:
        label = _label(argument, (names or table.names)[position])
        return replace(table.column(position), label=label, index=index)

    labels = RowLabels(index, data.dims)
    return replace(
        table, names=tuple(names) or table.names, named=bool(names), column=column, labels=labels
    )


def _from_narwhals(data: Any, argument: str) -> Table | None:
    """Read a frame of another library, such as Polars. Return None if it is no frame."""
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.Series):
        columns = [frame]
    elif isinstance(frame, nw.DataFrame):
        columns = list(frame.iter_columns())
    else:
        return None
    is_vector = isinstance(frame, nw.Series)
    named = not is_vector or bool(columns[0].name)
    names = tuple(str(s.name) for s in columns) if named else _default_names(argument, 1, True)

    def column(position: int) -> Column:
        series = columns[position]
        if series.dtype.is_float():
            values = series.to_numpy()
        else:
            values = np.fromiter(series.to_list(), dtype=object, count=len(series))
        label, missing = _label(argument, names[position]), series.is_null().to_numpy()
        if isinstance(dtype := series.dtype, nw.Enum):
            declared = np.array(dtype.categories, dtype=object)
            return Column(label, values, missing, True, None, declared, True)
        return Column(label, values, missing, isinstance(dtype, nw.Categorical))

    return Table(argument, names, named, len(frame), is_vector, column)
