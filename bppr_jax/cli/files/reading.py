"""Read a table from a file into a data frame.

A text file passes through these modules in turn: `unpacking` gives its bytes, `decoding` its text,
`solvers` that text without the notations of simulation codes, `delimited` its rows, `header` its
column names, `body` its columns of text, and `cells` their values. A workbook's rows come from
`workbooks` and take the last three steps. `arrow` reads Parquet and Feather.
"""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from bppr_jax.cli.files.arrow import read_arrow
from bppr_jax.cli.files.body import read_body
from bppr_jax.cli.files.cells import convert_columns, refuse_totals
from bppr_jax.cli.files.decoding import decode
from bppr_jax.cli.files.delimited import WHITESPACE, split_rows
from bppr_jax.cli.files.header import split_off_header
from bppr_jax.cli.files.rows import take_head
from bppr_jax.cli.files.sheets import refuse_unreadable_cells
from bppr_jax.cli.files.solvers import refuse_split_vectors, remove_solver_notation
from bppr_jax.cli.files.unpacking import unpack
from bppr_jax.cli.files.workbooks import workbook_rows
from bppr_jax.data.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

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
        header: The line of the column names, from 1, or "none". By default it is detected.
        sheet: A workbook's sheet, by name or by number from 1.
        expected: The column names that the caller will look for. They help to tell the header from
            a title or units, and a column with such a name is never dropped as row labels.
        categories: The categorical columns, each with its levels if these are known and are text.
            In such a column, 1.1 and 1.10 stay different levels.
        unused: Given only for training data: the columns that the fit will ignore. Any other column
            with too many levels is then refused early, and so is a last row of totals.

    Raises:
        DataError: The file cannot be read, or can be read in more than one way.
    """
    import pandas as pd

    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"--delimiter must be one character, tab or whitespace, not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    header_line = _parse_header_option(header)
    first_line = header_line if isinstance(header_line, int) else 1
    try:
        content, file_format = unpack(Path(path))
        if file_format in ("Parquet", "Feather"):
            return read_arrow(content, file_format)
        is_workbook = file_format != "text"
        if is_workbook:
            all_rows = workbook_rows(content, file_format, sheet)
            rows, delimiter = iter([row for row in all_rows if row.line >= first_line]), ","
        else:
            text = remove_solver_notation(decode(content, encoding))
            rows, delimiter = split_rows(text, delimiter, first_line, expected)
        del content  # It may be hundreds of megabytes.

        heading, shape, head = split_off_header(take_head(rows), header_line, delimiter, expected)
        columns, lines, row_labels = read_body(
            head, rows, heading, shape, expected, unused, is_workbook
        )
        used = [column for column in columns if _is_used(column.name, expected, unused)]
        if is_workbook:
            for column in used:
                refuse_unreadable_cells(column, lines, categories or ())
        if lines:
            refuse_split_vectors([column.cells[0] for column in used], lines[0])
        values = convert_columns(columns, lines, delimiter, decimal, categories or {})
        if unused is not None:
            refuse_totals([row_labels, *values], lines)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    # The columns go in by position, because two of them may have the same name.
    frame = pd.DataFrame(dict(enumerate(values)), pd.Index(np.array(lines, int), name="line"))
    frame.columns = [column.name for column in columns]
    return frame


def _is_used(name: str, expected: Collection[str], unused: Collection[str] | None) -> bool:
    """Whether the caller will use a column, so that a fault in it must be reported."""
    if unused is not None:
        return name not in unused
    return name in expected or not expected


def _parse_header_option(header: str | int | None) -> int | Literal["none"] | None:
    """Check the value of --header, and convert a line number to an integer."""
    if header is None:
        return None
    if str(header).lower() == "none":
        return "none"
    if not str(header).isdecimal() or int(header) < 1:
        raise DataError(f"--header must be a line number, counted from 1, or none, not {header!r}.")
    return int(header)
