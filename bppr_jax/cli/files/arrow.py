"""Read Parquet and Feather files, after checking that the table will fit in memory."""

import io
import struct
from collections.abc import Iterator
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.cli.files.unpacking import check_unpacked_size
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import check_columns

if TYPE_CHECKING:
    import pandas as pd

# A file that expands less than this counts as uncompressed, and so has no limit on its size.
_FREE_COMPRESSION_RATIO = 20
_BATCH_BYTES = 100_000_000
_BYTES_PER_VALUE = 8


def read_arrow(content: bytes, file_format: str) -> "pd.DataFrame":
    """Read a table. An index that pandas saved under a name becomes a column, as it is in CSV."""
    import pandas as pd

    try:
        import pyarrow as pa
    except ImportError:
        message = f'reading {file_format} needs an extra: pip install "bppr_jax[parquet]"'
        raise DataError(message) from None

    is_parquet = file_format == "Parquet"
    try:
        for size in _parquet_sizes(content) if is_parquet else _feather_sizes(content):
            if size > _FREE_COMPRESSION_RATIO * len(content):
                check_unpacked_size(size, file_format)
        frame = (pd.read_parquet if is_parquet else pd.read_feather)(io.BytesIO(content))
    except DataError:
        raise
    except (OSError, ValueError, struct.error, pa.ArrowException) as error:
        raise DataError(f"this {file_format} file is damaged or incomplete ({error}).") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _parquet_sizes(content: bytes) -> Iterator[int]:
    """Yield growing estimates of a table's size in memory, each before more of it is unpacked."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(content))
    check_columns(metadata.num_columns, "the table")
    size, dictionary_columns = 0, set()
    delta_columns: dict[str, int] = {}  # each with the size of its largest chunk
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for position in range(metadata.num_columns):
            chunk = group.column(position)
            name, chunk_size = chunk.path_in_schema, chunk.total_uncompressed_size
            value_size = max(_BYTES_PER_VALUE, metadata.schema.column(position).length)
            size += max(chunk_size, value_size * chunk.num_values)
            if chunk.physical_type == "BYTE_ARRAY" and "DELTA_BYTE_ARRAY" in chunk.encodings:
                delta_columns[name] = max(delta_columns.get(name, 1), chunk_size)
            elif chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                dictionary_columns.add(name)
    yield size
    # The metadata understate text that is stored once in a dictionary, or as its difference from
    # the text before it (delta encoding). Such columns are measured a piece at a time.
    dictionaries = list(dictionary_columns - set(delta_columns))
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=dictionaries)
    for group in range(metadata.num_row_groups if dictionaries else 0):
        size += _text_size(file.read_row_group(group, dictionaries).columns)
        yield size
    for name, chunk_size in delta_columns.items():
        for batch in file.iter_batches(max(_BATCH_BYTES // chunk_size, 1), columns=[name]):
            size += _text_size(batch.columns)
            yield size


def _feather_sizes(content: bytes) -> Iterator[int]:
    """Yield estimates of a table's size in memory: from its metadata, and then from its text."""
    import pyarrow as pa

    if content.startswith(b"ARROW1"):  # Version 1 of Feather starts otherwise, and never expands.
        file = pa.ipc.open_file(content)
        check_columns(len(file.schema), "the table")
        yield sum(_feather_batch_sizes(content))
        batches = map(file.get_batch, range(file.num_record_batches))
        yield from accumulate(_text_size(batch.columns) for batch in batches)


def _text_size(arrays: list[Any]) -> int:
    """Count the bytes of text in Arrow arrays, as if every repeated value were written out."""
    import pyarrow as pa

    size = 0
    for array in arrays:
        if isinstance(array, pa.ChunkedArray):
            size += _text_size(array.chunks)
        elif isinstance(array, pa.StructArray):
            size += _text_size(array.flatten())
        elif isinstance(array, pa.DictionaryArray):
            size += pa.array(_text_lengths(array.dictionary)).take(array.indices).sum().as_py() or 0
        elif isinstance(array, pa.RunEndEncodedArray):
            size += int(np.diff(array.run_ends, prepend=0) @ _text_lengths(array.values))
        elif hasattr(array, "values"):  # any kind of list
            size += _text_size([array.values])
        else:
            size += int(_text_lengths(array).sum())
    return size


def _text_lengths(array: Any) -> np.ndarray:
    """Return the length in bytes of each value in an Arrow array, or zeros if it is not text."""
    from pyarrow import compute

    kind = str(array.type)
    if kind in ("string_view", "binary_view") and len(array):
        # A view is four 32-bit integers, of which the first is its length.
        return np.frombuffer(array.buffers()[1], np.uint32, 4 * len(array))[::4].astype(np.int64)
    if kind.removeprefix("large_") in ("string", "binary") or kind.startswith("fixed_size_binary"):
        return np.asarray(compute.binary_length(array).fill_null(0), dtype=np.int64)
    return np.zeros(len(array), np.int8)


def _feather_batch_sizes(content: bytes) -> Iterator[int]:
    """Yield the unpacked size of each batch of rows, which pyarrow tells only by unpacking it.

    The metadata are FlatBuffers tables, whose fields are numbered in Arrow's File.fbs and
    Message.fbs. An address is an offset into `content`.
    """

    def integer(code: str, address: int) -> int:
        return struct.unpack_from("<" + code, content, address)[0]

    def follow(pointer: int) -> int:
        return pointer + integer("I", pointer)

    def field(table: int, number: int) -> int:
        """Return the address of a table's field, or 0 if it is absent."""
        offsets, entry = table - integer("i", table), 4 + 2 * number
        offset = integer("H", offsets + entry) if entry < integer("H", offsets) else 0
        return table + offset if offset else 0

    def records(table: int, number: int, layout: str) -> Iterator[tuple[int, ...]]:
        """Yield the records in a field that holds a vector of them."""
        if address := field(table, number):
            start = follow(address) + 4
            end = start + struct.calcsize(layout) * integer("I", start - 4)
            yield from struct.iter_unpack(layout, content[start:end])

    footer_end = len(content) - 10
    footer = follow(footer_end - integer("i", footer_end))
    blocks = *records(footer, 2, "<qi4xq"), *records(footer, 3, "<qi4xq")  # dictionaries, batches
    for start, metadata_size, _ in blocks:
        message = follow(start + (8 if integer("i", start) == -1 else 4))
        batch = follow(field(message, 2))
        if integer("B", field(message, 1)) == 2:  # A dictionary wraps a batch of its values.
            batch = follow(field(batch, 1))
        is_compressed = field(batch, 3) or field(message, 4)
        buffers_size = 0
        for offset, size in records(batch, 2, "<qq"):
            if is_compressed and size:  # A compressed buffer starts with its full size.
                size = max(size, integer("q", start + metadata_size + offset))
            buffers_size += size
        num_values = sum(length for length, _ in records(batch, 1, "<qq"))
        yield max(buffers_size, _BYTES_PER_VALUE * num_values)
