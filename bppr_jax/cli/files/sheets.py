"""From the values in a sheet to rows of text, whose cells remember what text cannot show."""

import unicodedata
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from datetime import timedelta
from typing import Any

from bppr_jax.cli.files.rows import Row
from bppr_jax.cli.files.unpacking import check_unpacked_size
from bppr_jax.data.errors import DataError
from bppr_jax.data.spelling import is_quantity

# A line, and its values by their columns' positions.
Values = tuple[int, dict[int, Any]]
# Lines, and positions of columns.
Area = tuple[range, range]
# A sheet may span this many cells however few are filled; beyond, this many for each filled one.
_FREE_CELLS = 2_000_000
_SPARSITY = 50
_WIDEST_GAP = 200
_NO_VALUE = (
    "a formula that was never calculated. Open the workbook in a spreadsheet, calculate it and "
    "save it, or write values."
)


class Number(str):
    """A cell that holds a number, whose point is a decimal point whatever text has."""


class Duration(str):
    """A cell that holds a length of time."""


class Uncalculated(str):
    """A cell that holds a formula without a saved value."""


UNCALCULATED = Uncalculated("NA")


def sheet_rows(values: Iterable[Values], merged: Sequence[Area]) -> list[Row]:
    """The rows, all of one width. `merged` is looked at only after the last of the values."""
    grid: dict[int, dict[int, str]] = {}
    count = size = 0
    farthest = (0, 0)
    for line, row in values:
        count += len(row)
        size += sum(len(value) for value in row.values() if isinstance(value, str))
        check_unpacked_size(size, "Excel")
        grid.setdefault(line, {}).update((at, _spell(value)) for at, value in row.items())
        farthest = max(farthest, (max(row), line))
        if len(grid) * farthest[0] > max(_FREE_CELLS, _SPARSITY * count):
            raise _stray(*farthest)
    used = sorted({position for row in grid.values() for position in row})
    if len(used) > 1 and used[-1] - used[-2] > _WIDEST_GAP:
        raise _stray(*farthest)
    headings = _fill_merged(grid, used, merged, size) if merged else set()
    rows = []
    for line, row in sorted(grid.items()):
        cells = [row.get(position, "") for position in range(farthest[0] + 1)]
        # Nobody comments out a row of a sheet, but "# 1" is a usual label.
        is_note = cells[0].startswith("#") and not any(map(is_quantity, cells[1:]))
        rows.append(Row(line, cells, "#" if is_note or line in headings else "|"))
    return rows


def rows_of_numbers(rows: Sequence[Row], position: int) -> set[int]:
    """Which of the rows have a number, and not text, in a column."""
    return {index for index, row in enumerate(rows) if isinstance(row.cells[position], Number)}


def refuse_unreadable(
    name: str, position: int, rows: Sequence[Row], categories: Collection[str]
) -> None:
    """Refuse a column that has a formula without a value, or durations in the place of numbers."""
    if isinstance(name, Uncalculated):
        raise DataError(f"the name of column {position + 1} is {_NO_VALUE}")
    for row in rows:
        cell = row.cells[position]
        if isinstance(cell, Uncalculated):
            problem = _NO_VALUE
        elif isinstance(cell, Duration) and name not in categories:
            problem = (
                f"a duration ({cell}), which has no unit as a number. Format the column as "
                "numbers, which count days."
            )
        else:
            continue
        address = _address(row.line, position)
        raise DataError(f"column {name!r} has, in line {row.line} (cell {address}), {problem}")


def _fill_merged(
    grid: dict[int, dict[int, str]], used: list[int], merged: Sequence[Area], size: int
) -> set[int]:
    """Give a merged cell's value to all that it covers. Returns the lines that head the names."""
    lines = sorted(grid)
    numeric = {line for line in lines if any(map(is_quantity, grid[line].values()))}
    first = min(numeric, default=0)
    spanning = {down[0] for down, across in merged if len(_within(used, across)) > 1}
    headings = set()
    for down, across in merged:
        if not (cell := grid.get(down[0], {}).get(across[0])):
            continue
        if down[-1] < first:
            # Beside a heading over several names, a name stands in both lines.
            if down[0] in spanning and len(down) > 1 and down[-1] in grid:
                grid[down[-1]][across[0]] = cell
                headings.add(down[0])
            continue
        for line in _within(lines, down):
            # Text across a row without numbers is a title or a note.
            positions = _within(used, across) if line in numeric else across[:1]
            check_unpacked_size(size := size + (len(cell) + 50) * len(positions), "Excel")
            grid[line].update(dict.fromkeys(positions, cell))
    return headings


def _stray(position: int, line: int) -> DataError:
    return DataError(
        f"cell {_address(line, position)} lies far to the right of the table, which would be "
        "nearly all empty cells. Delete that cell's column."
    )


def _within(ordered: list[int], span: range) -> list[int]:
    return ordered[bisect_left(ordered, span.start) : bisect_left(ordered, span.stop)]


def _spell(value: Any) -> str:
    if isinstance(value, float):
        return Number(repr(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        return Duration(value)
    if value is UNCALCULATED:
        return value
    return unicodedata.normalize("NFC", str(value).replace("\0", "").strip())


def _address(line: int, position: int) -> str:
    letters, number = "", position + 1
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{line}"
