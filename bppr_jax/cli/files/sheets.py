"""Turn the values in a workbook's sheet into rows of text, like those of a text file."""

import unicodedata
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from bppr_jax.cli.files.body import TextColumn
from bppr_jax.cli.files.rows import Row
from bppr_jax.cli.files.unpacking import check_unpacked_size
from bppr_jax.data.errors import DataError
from bppr_jax.data.spelling import is_quantity

# A row's line number, and its values by the positions of their columns.
SheetRow = tuple[int, dict[int, Any]]
# A sheet that spans more cells than this must have a value in at least one in `_MAX_SPARSITY`.
_LARGE_SHEET_CELLS = 2_000_000
_MAX_SPARSITY = 50
_MAX_COLUMN_GAP = 200
_BYTES_PER_CELL = 50
_NEVER_CALCULATED = (
    "a formula that was never calculated. Open the workbook in a spreadsheet, calculate it and "
    "save it, or write values."
)


class MergedArea(NamedTuple):
    """The lines, counted from 1, and the columns, counted from 0, that a merged cell covers."""

    lines: range
    columns: range


class SheetNumber(str):
    """The text of a numeric cell. Its point is a decimal point, whatever mark text cells use."""


class Duration(str):
    """The text of a cell that holds a length of time."""


class Uncalculated(str):
    """Stands in for a formula that has no saved value."""


UNCALCULATED = Uncalculated("NA")


def sheet_rows(rows: Iterable[SheetRow], merged: Sequence[MergedArea]) -> list[Row]:
    """Return a sheet's rows as text, all of one width.

    The iterator `rows` may append to `merged` as it goes, so `merged` is read only afterwards.
    """
    grid: dict[int, dict[int, str]] = {}
    num_values = text_size = last_column = line_of_last_column = 0
    for line, values in rows:
        num_values += len(values)
        text_size += sum(len(value) for value in values.values() if isinstance(value, str))
        check_unpacked_size(text_size, "Excel")
        grid.setdefault(line, {}).update({column: _as_text(v) for column, v in values.items()})
        if max(values) >= last_column:
            last_column, line_of_last_column = max(values), line
        if len(grid) * last_column > max(_LARGE_SHEET_CELLS, _MAX_SPARSITY * num_values):
            raise _stray_cell_error(line_of_last_column, last_column)
    used_columns = sorted({column for cells in grid.values() for column in cells})
    if len(used_columns) > 1 and used_columns[-1] - used_columns[-2] > _MAX_COLUMN_GAP:
        raise _stray_cell_error(line_of_last_column, last_column)
    group_headings = _fill_merged(grid, used_columns, merged, text_size) if merged else set()
    text_rows = []
    for line in sorted(grid):
        cells = [grid[line].get(column, "") for column in range(last_column + 1)]
        # Nobody comments out a row of numbers in a sheet, but "# 1" is a usual label for one.
        is_note = cells[0].startswith("#") and not any(map(is_quantity, cells[1:]))
        text_rows.append(Row(line, cells, "#" if is_note or line in group_headings else ""))
    return text_rows


def refuse_unreadable_cells(
    column: TextColumn, lines: Sequence[int], categorical: Collection[str]
) -> None:
    """Refuse a column that has a formula without a value, or durations in the place of numbers."""
    if isinstance(column.name, Uncalculated):
        raise DataError(f"the name of column {column.position + 1} is {_NEVER_CALCULATED}")
    for line, cell in zip(lines, column.cells, strict=True):
        if isinstance(cell, Uncalculated):
            problem = _NEVER_CALCULATED
        elif isinstance(cell, Duration) and column.name not in categorical:
            problem = (
                f"a duration ({cell}), which has no unit as a number. Format the column as "
                "numbers, which count days."
            )
        else:
            continue
        address = _address(line, column.position)
        raise DataError(f"column {column.name!r} has, in line {line} (cell {address}), {problem}")


def _fill_merged(
    grid: dict[int, dict[int, str]], columns: list[int], merged: Sequence[MergedArea], size: int
) -> set[int]:
    """Copy each merged cell's value into the cells that it covers.

    `size` counts the characters of text so far, to which the copies add, and which has a limit.
    Returns the upper lines of two-line headers, which hold headings for groups of columns.
    """
    lines = sorted(grid)
    numeric_lines = {line for line in lines if any(map(is_quantity, grid[line].values()))}
    first_data_line = min(numeric_lines, default=0)
    wide_lines = {area.lines[0] for area in merged if len(_within(columns, area.columns)) > 1}
    group_headings = set()
    for area in merged:
        top, bottom, left = area.lines[0], area.lines[-1], area.columns[0]
        if not (cell := grid.get(top, {}).get(left)):
            continue
        if bottom >= first_data_line:
            for line in _within(lines, area.lines):
                # Text across a row without numbers is a title or a note, and is not repeated.
                covered = _within(columns, area.columns) if line in numeric_lines else [left]
                size += (len(cell) + _BYTES_PER_CELL) * len(covered)
                check_unpacked_size(size, "Excel")
                grid[line].update(dict.fromkeys(covered, cell))
        elif top in wide_lines and bottom > top and bottom in grid:
            # A column that is in no group has its name merged down both lines of the header.
            grid[bottom][left] = cell
            group_headings.add(top)
    return group_headings


def _stray_cell_error(line: int, column: int) -> DataError:
    return DataError(
        f"cell {_address(line, column)} lies far to the right of the table, which would be "
        "nearly all empty cells. Delete that cell's column."
    )


def _within(ordered: list[int], span: range) -> list[int]:
    """Return the numbers of a sorted list that lie in a range."""
    return ordered[bisect_left(ordered, span.start) : bisect_left(ordered, span.stop)]


def _as_text(value: Any) -> str:
    """Return a cell's value as text, in a class that keeps what the text alone cannot show."""
    if isinstance(value, float):
        return SheetNumber(repr(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        return Duration(value)
    if value is UNCALCULATED:
        return value
    return unicodedata.normalize("NFC", str(value).replace("\0", "").strip())


def _address(line: int, column: int) -> str:
    """Return a cell's name in a spreadsheet, such as B2."""
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"
