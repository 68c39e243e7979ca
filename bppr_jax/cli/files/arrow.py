"""From Parquet and Feather to a frame, once it is known that the table will fit in memory."""

import io
import struct
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.cli.files.unpacking import check_unpacked_size
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import check_columns

if TYPE_CHECKING:
    import pandas as pd

# A file that is packed less tightly than this counts as uncompressed.
_RATIO = 20
_BATCH_BYTES = 100_000_000
_DICTIONARY_BATCH = 2


def read_arrow(content: bytes, kind: str) -> "pd.DataFrame":
    """The table, in which an index that pandas saved under a name is a column, as it is in CSV."""
    import pandas as pd

    try:
        import pyarrow as pa
    except ImportError:
        raise DataError(f'reading {kind} needs an extra: pip install "bppr_jax[parquet]"') from None

    def check(size: int) -> None:
        if size > _RATIO * len(content):
            check_unpacked_size(size, kind)

    try:
        if kind == "Parquet":
            _measure_parquet(content, check)
            frame = pd.read_parquet(io.BytesIO(content))
        else:
            if content.startswith(b"ARROW1"):  # the first version has no compression
                _measure_feather(content, check)
            frame = pd.read_feather(io.BytesIO(content))
    except DataError:
        raise
    except (OSError, ValueError, struct.error, pa.ArrowException) as error:
        raise DataError(f"this {kind} file is damaged or incomplete ({error}).") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _measure_parquet(content: bytes, check: Callable[[int], None]) -> None:
    from pyarrow import parquet

    layout = parquet.read_metadata(io.BytesIO(content))
    check_columns(layout.num_columns, "the table")
    size, repeated = 0, set()
    prefixed: dict[str, int] = {}
    for group in map(layout.row_group, range(layout.num_row_groups)):
        for position in range(layout.num_columns):
            chunk, width = group.column(position), max(8, layout.schema.column(position).length)
            size += max(chunk.total_uncompressed_size, width * chunk.num_values)
            if chunk.physical_type == "BYTE_ARRAY" and "DELTA_BYTE_ARRAY" in chunk.encodings:
                largest = prefixed.get(chunk.path_in_schema, 1)
                prefixed[chunk.path_in_schema] = max(largest, chunk.total_uncompressed_size)
            elif chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                repeated.add(chunk.path_in_schema)
    check(size)
    # Text that is stored once, or as what it shares with the text before, has no recorded size.
    repeated -= set(prefixed)
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(repeated))
    for group in range(layout.num_row_groups if repeated else 0):
        check(size := size + _text_bytes(file.read_row_group(group, list(repeated)).columns))
    for path, largest in prefixed.items():
        for batch in file.iter_batches(max(_BATCH_BYTES // largest, 1), columns=[path]):
            check(size := size + _text_bytes(batch.columns))


def _measure_feather(content: bytes, check: Callable[[int], None]) -> None:
    import pyarrow as pa

    file = pa.ipc.open_file(content)
    check_columns(len(file.schema), "the table")
    check(sum(_recorded_sizes(content)))
    size = 0
    for position in range(file.num_record_batches):
        check(size := size + _text_bytes(file.get_batch(position).columns))


def _text_bytes(arrays: list[Any]) -> int:
    """The size of the text in Arrow's arrays, once each value has a copy of its own."""
    import pyarrow as pa

    size = 0
    for array in arrays:
        if isinstance(array, pa.ChunkedArray):
            size += _text_bytes(array.chunks)
        elif isinstance(array, pa.StructArray):
            size += _text_bytes(array.flatten())
        elif isinstance(array, pa.DictionaryArray):
            size += pa.array(_lengths(array.dictionary)).take(array.indices).sum().as_py() or 0
        elif hasattr(array, "values"):  # lists, and runs
            is_runs = isinstance(array, pa.RunEndEncodedArray)
            runs = np.diff(array.run_ends, prepend=0) if is_runs else None
            size += int(runs @ _lengths(array.values)) if is_runs else _text_bytes([array.values])
        else:
            size += int(_lengths(array).sum())
    return size


def _lengths(array: Any) -> np.ndarray:
    from pyarrow import compute

    kind = str(array.type)
    if kind in ("string_view", "binary_view") and len(array):  # 16 bytes each, the length first
        return np.frombuffer(array.buffers()[1], np.uint32, 4 * len(array))[::4].astype(np.int64)
    if kind.removeprefix("large_") in ("string", "binary") or kind.startswith("fixed_size_binary"):
        return np.asarray(compute.binary_length(array).fill_null(0), dtype=np.int64)
    return np.zeros(len(array), np.int8)


def _recorded_sizes(content: bytes) -> Iterator[int]:
    """The unpacked size of each batch of a Feather file, which pyarrow tells only by unpacking it.

    The numbers of the fields are those of File.fbs and Message.fbs in Arrow's format.
    """

    def number(form: str, at: int) -> int:
        return struct.unpack_from("<" + form, content, at)[0]

    def follow(at: int) -> int:
        return at + number("I", at)

    def field(table: int, index: int) -> int:
        offsets, entry = table - number("i", table), 4 + 2 * index
        offset = number("H", offsets + entry) if entry < number("H", offsets) else 0
        return offset and table + offset

    def vector(table: int, index: int, form: str) -> Iterator[tuple[int, ...]]:
        if at := field(table, index):
            start = follow(at) + 4
            end = start + struct.calcsize(form) * number("I", start - 4)
            yield from struct.iter_unpack(form, content[start:end])

    footer = follow(len(content) - 10 - number("i", len(content) - 10))
    for start, length, _ in (*vector(footer, 2, "<qi4xq"), *vector(footer, 3, "<qi4xq")):
        message = follow(start + (8 if number("i", start) == -1 else 4))
        batch = follow(field(message, 2))
        if number("B", field(message, 1)) == _DICTIONARY_BATCH:
            batch = follow(field(batch, 1))
        # A compressed buffer starts with its full size.
        is_packed = field(batch, 3) or field(message, 4)
        buffers = (
            max(size, number("q", start + length + offset)) if is_packed and size else size
            for offset, size in vector(batch, 2, "<qq")
        )
        yield max(sum(buffers), sum(8 * count for count, _ in vector(batch, 1, "<qq")))
