"""Rows of cells, and the shape of a table as judged from its head, that is, its first rows."""

import re
from collections.abc import Iterable, Iterator
from statistics import mode
from typing import NamedTuple

from bppr_jax.data.spelling import (
    is_bound,
    is_missing,
    is_number,
    is_quantity,
    is_spreadsheet_error,
    is_unit,
    parse_number,
)

_HEAD_ROWS = 200
_HEAD_CELLS = 100_000
_HEAD_ROWS_WITH_COMMENTS = 20_000
_ROWS_FOR_COLUMN_TYPES = 20
# A comment starts with # or with another marker: that of MATLAB, Fortran, C, Grace or an INI file.
COMMENT_MARKER = re.compile(r"#+|%+|!+|//+|@|;+")
OTHER_MARKER_CHARS = frozenset("%!/@;")
MARKER_CHARS = OTHER_MARKER_CHARS | {"#"}
# Fortran leaves out the E of a three-digit exponent, and writes D or Q for higher precisions.
FORTRAN_NUMBER = re.compile(r"([-+]?(?:\d\.\d*|\.\d+))(?:([-+][1-3]\d\d)|[DdQq]([-+]?\d+))")


class Row(NamedTuple):
    """A row that is not blank."""

    line: int  # the line on which it starts, counted from 1
    cells: list[str]  # without the spaces round them
    first_char: str  # of the line, which shows a comment or a quoted first cell
    text: str = ""  # the whole line, kept only if whitespace is the delimiter

    @property
    def filled_width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((count for count in range(len(self.cells), 0, -1) if self.cells[count - 1]), 0)

    @property
    def has_hash(self) -> bool:
        """Whether the row starts with #, as a comment usually does."""
        return self.first_char == "#"

    @property
    def hash_may_be_data(self) -> bool:
        """Whether the row starts with a # that may be part of a value: #N/A, #ff0000 or # 1."""
        return self.has_hash and bool(re.match(r"#[^\s#]|# \d+$", self.cells[0]))

    @property
    def has_other_marker(self) -> bool:
        """Whether the row starts with a comment marker other than #. In %5, the % is not one."""
        if self.first_char not in OTHER_MARKER_CHARS:
            return False
        return bool(COMMENT_MARKER.match(self.cells[0])) and not is_quantity(self.cells[0])


class Shape(NamedTuple):
    """What a table's rows of data look like."""

    width: int  # their usual number of cells
    filled_width: int  # the same, without empty cells at the end
    numeric_columns: dict[int, bool]  # by position: whether it has percent or currency signs

    def fits(self, cells: list[str]) -> bool:
        """Whether there are as many cells as a row of data has."""
        return self.filled_width <= len(cells) <= self.width

    def numbers_and_words(self, cells: list[str]) -> tuple[list[str], list[str]]:
        """Sort the cells that fall in numeric columns into numbers and words, skipping blanks."""
        numbers, words = [], []
        for position, cell in enumerate(cells):
            if position not in self.numeric_columns or is_missing(cell):
                continue
            # Above a column of plain numbers, "95%" is a name.
            if _is_numeric(cell) and (self.numeric_columns[position] or not _has_symbol(cell)):
                numbers.append(cell)
            else:
                words.append(cell)
        return numbers, words


def take_head(rows: Iterator[Row]) -> list[Row]:
    """Consume and return enough rows to judge a table by, however many comments come first."""
    head, num_rows, num_cells = [], 0, 0
    for row in rows:
        head.append(row)
        if not (row.has_hash or row.has_other_marker):
            num_rows += 1
            num_cells += len(row.cells)
        is_enough = num_rows >= _HEAD_ROWS or (num_rows >= 10 and num_cells >= _HEAD_CELLS)
        if is_enough or len(head) >= _HEAD_ROWS_WITH_COMMENTS:
            break
    return head


def without_comments(rows: list[Row]) -> list[Row]:
    """Drop the rows that look like comments. If that leaves no numbers, drop only the surest."""
    without_hash = [row for row in rows if not row.has_hash]
    without_marker = [row for row in without_hash if not row.has_other_marker]
    for kept in (without_marker, without_hash):
        if len(kept) > 1 and any(_is_numeric(cell) for row in kept[-5:] for cell in row.cells):
            return kept
    return [
        row
        for row in rows
        if not row.has_hash or (row.hash_may_be_data and any(map(_is_numeric, row.cells)))
    ]


def find_shape(head: list[Row]) -> Shape:
    """Find a table's shape from the later rows of its head, since titles and names come first."""
    rows = without_comments(head) or head
    if len(rows) > 8:
        rows = rows[len(rows) // 2 :]
    width = most_common(len(row.cells) for row in rows)
    filled_width = min(width, most_common(row.filled_width for row in rows))
    regular_rows = [row.cells for row in rows if len(row.cells) == width]
    last_rows = regular_rows[len(regular_rows) // 2 :][-_ROWS_FOR_COLUMN_TYPES:]
    numeric_columns = {}
    for position, column in enumerate(zip(*last_rows, strict=True)):
        present = [cell for cell in column if not is_missing(cell)]
        if present and sum(map(_is_numeric, present)) >= len(present) / 2:
            numeric_columns[position] = any(map(_has_symbol, present))
    return Shape(width, filled_width, numeric_columns)


def most_common(values: Iterable[int]) -> int:
    """Return the most common value. A tie goes to the later one, since titles come first."""
    return mode(reversed(list(values)))


def mostly_units(cells: list[str]) -> bool:
    """Whether most of the cells that are not missing look like units of measurement."""
    words = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_unit, words)) > len(words) / 2


def _is_numeric(cell: str) -> bool:
    """Whether a cell is a number, or stands in for one as <0.05 and #DIV/0! do."""
    if is_quantity(cell) or parse_number(cell) is not None:
        return True
    # A short text such as 1.25-100 is more likely a range than a Fortran number.
    if len(cell) > len("1.25-100") and FORTRAN_NUMBER.fullmatch(cell):
        return True
    return is_bound(cell) or is_spreadsheet_error(cell)


def _has_symbol(cell: str) -> bool:
    """Whether a cell is a number with a percent or currency sign."""
    return is_quantity(cell) and not is_number(cell)
