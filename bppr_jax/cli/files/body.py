"""Collect the rows below the header into columns of text, without comments and row labels.

The `Shape` says how many cells a row of data has, and which columns hold numbers.
"""

import math
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from bppr_jax.cli.files.comments import is_comment
from bppr_jax.cli.files.escaping import unescape
from bppr_jax.cli.files.header import Header
from bppr_jax.cli.files.rows import MARKER_CHARS, Row, Shape
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import MAX_LEVELS, check_levels
from bppr_jax.data.spelling import is_number, is_quantity

_BLOCK_CELLS = 500_000
# An empty name, or the one that pandas gives such a column and writes when it saves the frame.
_UNNAMED = re.compile(r"(Unnamed: 0(\.\d+)*)?")


class TextColumn(NamedTuple):
    """A column whose cells have not yet been converted to numbers."""

    name: str
    position: int
    cells: np.ndarray


def read_body(
    head: list[Row],
    rest: Iterator[Row],
    header: Header,
    shape: Shape,
    expected: Collection[str],
    unused: Collection[str] | None,
    is_workbook: bool,
) -> tuple[list[TextColumn], list[int], np.ndarray]:
    """Return the columns of data, each row's line number, and any row labels that were dropped.

    `head` holds the first rows below the header, and `rest` yields the others. `expected` and
    `unused` are as for `read_table`.
    """
    # R's write.table leaves out the name of the column of row names.
    has_row_names = header.line > 0 and len(header.names) + 1 == shape.width == shape.filled_width
    typed_names = ["", *header.names] if has_row_names else header.names
    names = [unescape(name, expected) for name in typed_names]
    # NumPy's strings take a quarter of the memory, but a workbook's cells must keep their classes.
    dtype = object if is_workbook else np.dtypes.StringDType()
    lines: list[int] = []
    cells = chain.from_iterable(_data_rows(head, rest, typed_names, shape, lines))
    block_size = math.ceil(_BLOCK_CELLS / len(names)) * len(names)
    blocks = [np.array(list(islice(cells, block_size)), dtype)]
    if unused is not None and len(blocks[0]) == block_size:
        # The file is long, so look for an identifier among the inputs before reading the rest.
        for position, name in enumerate(names):
            if name not in unused and position not in shape.numeric_columns:
                _refuse_many_levels(name, blocks[0][position :: len(names)].tolist())
    while len(blocks[-1]) == block_size:
        blocks.append(np.array(list(islice(cells, block_size)), dtype))
    table = np.concatenate(blocks).reshape(-1, len(names))

    is_quoted = all(row.first_char in ('"', "#") for row in head)
    if has_row_names and lines and not _are_row_names(table[:, 0].tolist(), is_quoted):
        raise DataError(
            f"line {header.line} has {len(header.names)} field(s), but line {lines[0]} has "
            f"{len(names)}, and the first column does not look like row names. Give one name "
            "for each column, or name the right delimiter with --delimiter."
        )
    columns = list(_columns_without_row_labels(names, table, expected))
    has_row_labels = bool(columns) and columns[0].position > 0
    row_labels = table[:, 0].astype(object) if has_row_labels else np.empty(0, object)
    return columns, lines, row_labels


def _data_rows(
    head: list[Row], rest: Iterator[Row], names: list[str], shape: Shape, lines: list[int]
) -> Iterator[list[str]]:
    """Yield the cells of each row that is no comment, and append its line number to `lines`."""
    width = len(names)
    first_column = {row.cells[0] for row in head if not row.has_hash}
    names_are_numbers = all(is_number(name) for name in names if name)
    for row in chain(head, rest):
        if row.first_char in MARKER_CHARS and is_comment(row, shape, first_column):
            continue
        cells = row.cells
        if len(cells) > width and not any(cells[width:]):
            cells = cells[:width]  # The line ends in spare delimiters.
        if len(cells) != width:
            raise DataError(
                f"line {row.line} has {len(cells)} field(s), but the table has {width} columns. "
                "Correct or remove the line, quote text that holds the delimiter, or name the "
                "right one with --delimiter. Fields of fixed width need a space between them."
            )
        if cells == names and not names_are_numbers:
            raise DataError(f"line {row.line} repeats the header. Remove it.")
        lines.append(row.line)
        yield cells


def _refuse_many_levels(name: str, cells: list[str]) -> None:
    """Refuse a named column of text whose first rows already hold too many distinct values."""
    distinct = list(dict.fromkeys(cells))
    if not _UNNAMED.fullmatch(name) and not any(map(is_quantity, distinct[:MAX_LEVELS])):
        check_levels(distinct, f"column {name!r}, in its first {len(cells):,} rows,")


def _are_row_names(cells: list[str], is_quoted: bool) -> bool:
    """Whether a column is distinct text, or counts the rows from 0 or 1."""
    if is_quoted or not any(map(is_number, cells)):
        return len(set(cells)) == len(cells)
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    # The count starts again where one table was stacked on another.
    start = int(cells[0])
    return start <= 1 and all(new in (old + 1, start) for old, new in pairwise(map(int, cells)))


def _columns_without_row_labels(
    names: list[str], table: np.ndarray, expected: Collection[str]
) -> Iterator[TextColumn]:
    """Yield the columns, except unnamed ones that are empty or come first, as row labels do."""
    is_row_labels = True
    for position, (name, cells) in enumerate(zip(names, table.T, strict=True)):
        is_row_labels = is_row_labels and bool(_UNNAMED.fullmatch(name))
        column = TextColumn(name or f"column {position + 1}", position, cells)
        if column.name in expected or (not is_row_labels and (name or any(cells))):
            yield column
        elif is_row_labels and any(cells) and not all(map(str.isdecimal, cells)):
            has_repeats = len(set(cells)) < len(cells)
            if has_repeats:  # Such a column may be an input that has lost its name.
                warnings.warn(
                    f"Column {position + 1} has no name, so it is taken for row labels and left "
                    "out. Give it a name if it is an input.",
                    stacklevel=2,
                )
