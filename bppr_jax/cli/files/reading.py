"""From a path to a frame."""

import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from bppr_jax.cli.files.arrow import read_arrow
from bppr_jax.cli.files.body import TextColumn, read_body
from bppr_jax.cli.files.cells import convert_columns, refuse_totals
from bppr_jax.cli.files.comments import with_hashes
from bppr_jax.cli.files.decoding import decode
from bppr_jax.cli.files.delimited import WHITESPACE, split_rows
from bppr_jax.cli.files.header import find_header, numbered_header, read_header, skip_units
from bppr_jax.cli.files.rows import Row, find_shape, take_head
from bppr_jax.cli.files.sheets import refuse_unreadable, rows_of_numbers
from bppr_jax.cli.files.solvers import plain_text, refuse_split_vectors
from bppr_jax.cli.files.unpacking import unpack
from bppr_jax.cli.files.workbooks import workbook_rows
from bppr_jax.data.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

HeaderLine = int | Literal["none"] | None
_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: str | int | None = None,
    sheet: str | None = None,
    expected: Collection[str] = (),
    categories: Mapping[str, Collection[str]] | None = None,
    unused: Collection[str] | None = None,
) -> "pd.DataFrame":
    """Read delimited text, an Excel workbook, Parquet or Feather, compressed or not.

    The frame of a text file or a workbook is indexed by line number, under the name "line", so
    that an error about a value can point into the file. Missing values are kept.

    Args:
        encoding: The code page of a file that is not Unicode.
        delimiter: One character, "tab" or "whitespace". By default it is detected.
        decimal: "." or ",". By default it is detected.
        header: The line of the names, from 1, or "none". By default it is detected.
        sheet: A workbook's sheet, by name or by number from 1.
        expected: Names that the caller will look for. They tell the header from a title or units,
            and keep a column that would pass for row labels.
        categories: The columns of categories, each with its levels of text if they are known.
            In these, values that are typed differently stay different.
        unused: For a fit, the only columns that it will not use. Too many levels in another are
            then refused without reading a long file to its end, and so is a row of totals.

    Raises:
        DataError: The file cannot be read, or can be read in more than one way.
    """
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"--delimiter must be one character, tab or whitespace, not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    header_line = _header_line(header)
    first_line = header_line if isinstance(header_line, int) else 1
    try:
        content, kind = unpack(Path(path))
        if kind in ("Parquet", "Feather"):
            return read_arrow(content, kind)
        grid: dict[int, Row] = {}
        if kind == "text":
            text = plain_text(decode(content, encoding))
            rows, delimiter = split_rows(text, delimiter, first_line, expected)
            del text
        else:
            grid = {row.line: row for row in workbook_rows(content, kind, sheet)}
            rows, delimiter = (row for row in grid.values() if row.line >= first_line), ","
        del content
        columns, lines = _read_columns(
            rows, header_line, set(expected), delimiter == WHITESPACE, unused
        )
        used = [column for column in columns if _is_used(column.name, expected, unused)]
        body = [grid[line] for line in lines] if grid else []
        for column in used if grid else ():
            refuse_unreadable(column.name, column.position, body, categories or ())
        if lines:
            refuse_split_vectors([c.blocks[0].partition("\0")[0] for c in used], lines[0])
        numbers = {column.position: rows_of_numbers(body, column.position) for column in columns}
        values = convert_columns(columns, lines, delimiter, decimal, categories or {}, numbers)
        if unused is not None:
            refuse_totals(values, lines)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    return _as_frame([column.name for column in columns], values, lines)


def _is_used(name: str, expected: Collection[str], unused: Collection[str] | None) -> bool:
    if unused is not None:
        return name not in unused
    return name in expected or not expected


def _header_line(header: str | int | None) -> HeaderLine:
    if header is None:
        return None
    if str(header).lower() == "none":
        return "none"
    if not str(header).isdecimal() or int(header) < 1:
        raise DataError(f"--header must be a line number, counted from 1, or none, not {header!r}.")
    return int(header)


def _read_columns(
    rows: Iterator[Row],
    line: HeaderLine,
    expected: set[str],
    spaced: bool,
    unused: Collection[str] | None,
) -> tuple[list[TextColumn], list[int]]:
    head = take_head(rows)
    if isinstance(line, int) and (not head or head[0].line != line):
        raise DataError(f"--header {line} names a line that is blank or past the end.")
    if not head:
        raise DataError("the file is empty.")
    shape = find_shape(head)
    head = with_hashes(head, shape, expected)
    if line is None:
        header = find_header(head, shape, expected, spaced)
    elif line == "none":
        header = numbered_header(max(row.filled for row in head if len(row.cells) == shape.width))
    else:
        header = read_header(head[0], shape, expected)
    if header.line:
        head = skip_units([row for row in head if row.line > header.line], shape, header)
    return read_body(head, rows, header, shape, expected, unused)


def _as_frame(names: list[str], values: list[np.ndarray], lines: list[int]) -> "pd.DataFrame":
    import pandas as pd

    index = pd.Index(np.array(lines, dtype=int), name="line")
    frame = pd.DataFrame(dict(enumerate(values)), index=index)
    frame.columns = names
    return frame
