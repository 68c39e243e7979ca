"""Rows of cells, and what the first of them say about the shape of their table."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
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
_PROFILED_ROWS = 20
_TAG = re.compile(r"#[^\s#]|# \d+$")
# Besides #, comments start as in MATLAB, Fortran, C, Grace or an INI file.
MARK = re.compile(r"#+|%+|!+|//+|@|;+")
OTHER_MARKS = frozenset("%!/@;")
MARKS = OTHER_MARKS | {"#"}
# Fortran leaves out the E before three digits, and has other letters for other precisions.
ODD_EXPONENT = re.compile(r"([-+]?(?:\d\.\d*|\.\d+))(?:([-+][1-3]\d\d)|[DdQq]([-+]?\d+))")


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        line: The line on which it starts.
        cells: Its cells, trimmed.
        start: Its first character, which shows a comment or a quoted first cell.
        text: The line itself, if spaces separate its cells.
    """

    line: int
    cells: list[str]
    start: str
    text: str = ""

    @property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def is_tagged(self) -> bool:
        """Whether it starts with a # that is part of a value, as in #N/A, #ff0000 or # 1."""
        return self.start == "#" and bool(_TAG.match(self.cells[0]))

    @property
    def has_other_mark(self) -> bool:
        """Whether it starts as a comment does in a program that does not use #."""
        first = self.cells[0]
        return self.start in OTHER_MARKS and bool(MARK.match(first)) and not is_quantity(first)


class Shape(NamedTuple):
    """What the rows of data are like.

    Attributes:
        width: Their usual number of cells.
        filled: The same without empty cells at the end.
        numeric: For each column of numbers, by position, whether it has percent or currency signs.
    """

    width: int
    filled: int
    numeric: dict[int, bool]

    def sort_cells(self, cells: list[str]) -> tuple[list[str], list[str]]:
        """A row's values and its words, in the columns of numbers. A missing value is neither."""
        values: list[str] = []
        words: list[str] = []
        for position, cell in enumerate(cells):
            if position in self.numeric and not is_missing(cell):
                # Over plain numbers, "95%" is a name.
                is_value = _is_value(cell) and (self.numeric[position] or not _has_symbol(cell))
                (values if is_value else words).append(cell)
        return values, words


def take_head(rows: Iterator[Row]) -> list[Row]:
    """Take enough rows to judge a table by, however many comments come first."""
    head, count, cells = [], 0, 0
    for row in rows:
        head.append(row)
        if row.start != "#" and not row.has_other_mark:
            count, cells = count + 1, cells + len(row.cells)
        is_enough = count >= _HEAD_ROWS or (count >= 10 and cells >= _HEAD_CELLS)
        if is_enough or len(head) >= _HEAD_ROWS_WITH_COMMENTS:
            break
    return head


def uncommented(rows: list[Row]) -> list[Row]:
    """The rows that are surely not comments and, if those hold no data, any that may not be."""
    unhashed = [row for row in rows if row.start != "#"]
    for plain in ([row for row in unhashed if not row.has_other_mark], unhashed):
        if len(plain) > 1 and any(_is_value(cell) for row in plain[-5:] for cell in row.cells):
            return plain
    return [
        row
        for row in rows
        if row.start != "#" or (row.is_tagged and any(map(_is_value, row.cells)))
    ]


def find_shape(head: list[Row]) -> Shape:
    """Judge by the later rows, since titles, names and units come first."""
    rows = uncommented(head) or head
    rows = rows[len(rows) // 2 :] if len(rows) > 8 else rows
    width = commonest(len(row.cells) for row in rows)
    filled = min(width, commonest(row.filled for row in rows))
    even = [row.cells for row in rows if len(row.cells) == width]
    numeric = {}
    for position, column in enumerate(zip(*even[len(even) // 2 :][-_PROFILED_ROWS:], strict=True)):
        present = [cell for cell in column if not is_missing(cell)]
        if present and 2 * sum(map(_is_value, present)) >= len(present):
            numeric[position] = any(map(_has_symbol, present))
    return Shape(width, filled, numeric)


def commonest(values: Iterable[int]) -> int:
    """The commonest value; of several, the one that comes last, since titles come first."""
    return Counter(reversed(list(values))).most_common(1)[0][0]


def mostly_units(cells: list[str]) -> bool:
    """Whether most of the cells that are not missing look like units."""
    words = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_unit, words)) > len(words)


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or something that takes a number's place."""
    if is_quantity(cell) or parse_number(cell) is not None:
        return True
    if len(cell) > len("1.25-100") and ODD_EXPONENT.fullmatch(cell):  # a shorter one is a range
        return True
    return is_bound(cell) or is_spreadsheet_error(cell)


def _has_symbol(cell: str) -> bool:
    return not is_number(cell) and is_quantity(cell)
