"""Which rows are comments, since a value or a name may start with a comment's mark as well."""

import re
from collections.abc import Collection

from bppr_jax.cli.files.rows import MARK, OTHER_MARKS, Row, Shape, mostly_units
from bppr_jax.data.errors import DataError
from bppr_jax.data.spelling import is_missing, is_number, is_spreadsheet_error, is_unit

_COLOUR = re.compile(r"#(?:[0-9a-f]{3,4}|[0-9a-f]{6}|[0-9a-f]{8})", re.IGNORECASE)
_DAKOTA = re.compile(r"%[a-z]+_id")


def with_hashes(head: list[Row], shape: Shape, expected: Collection[str]) -> list[Row]:
    """The first rows, with # in the place of any other mark of a comment above the data."""
    count = next((i for i, row in enumerate(head) if _has_data(row, shape)), 0)
    above = head[:count]
    wordy = [row for row in above if row is above[0] or not _is_units(row, shape)]
    marked = [row for row in above if row.has_other_mark]
    rivals = (row for row in wordy if row.has_other_mark or not any(map(is_unit, row.cells)))
    last = max((row.line for row in rivals if row.start != "#"), default=0)
    is_alone = sum(row.has_other_mark for row in wordy) <= 1

    def is_kept(row: Row) -> bool:
        """Whether the mark is part of a unit, or of a name such as %Cu or @timestamp."""
        first = row.cells[0]
        if first in expected or (first == "%" and _is_units(row, shape)):
            return True
        if row.start not in "%@" or first[1:].lstrip() in expected or _DAKOTA.fullmatch(first):
            return False
        is_short = len(row.cells) == shape.width - 1 and len(first) > 1  # as R writes names
        has_more = any(cell.startswith(row.start) for cell in row.cells[1:])
        return (_fits(row, shape) or is_short) and row.line >= last and (is_alone or has_more)

    comments = {row.line for row in marked if not is_kept(row)}
    return [_with_hash(row) if row.line in comments else row for row in head]


def is_comment(row: Row, shape: Shape, first_cells: set[str]) -> bool:
    """Whether a row with a mark is a comment, and not a value such as #N/A or #ff0000."""
    first = row.cells[0]
    if row.start in OTHER_MARKS:
        return row.has_other_mark and _is_other_comment(row, shape)
    if is_missing(first) or is_spreadsheet_error(first):
        return False
    if not row.is_tagged:
        # A spreadsheet shows #### for a number that is too wide for its cell.
        is_overflow = len(first) > 2 and not first.strip("#") and len(row.cells) == shape.width
        return not (is_overflow and shape.sort_cells(row.cells)[0])
    values, words = shape.sort_cells(["", *row.cells[1:]])
    is_colour = bool(_COLOUR.fullmatch(first))
    if len(words) > len(values):
        return not (is_colour and len(first) > 5 and len(row.cells) == shape.width)
    if not _fits(row, shape):
        return not (values and (is_colour or not first_cells))
    label = first[1:].lstrip()
    if label in first_cells or (0 in shape.numeric and first_cells and is_number(label)):
        return True
    if 0 in shape.numeric and first_cells and not values:
        return True
    if is_colour or not first_cells:
        return False
    raise DataError(
        f"line {row.line} starts with {first!r}, which may be a value or a comment. Put a value "
        "in double quotes, or start a comment with ##."
    )


def _is_other_comment(row: Row, shape: Shape) -> bool:
    values, words = shape.sort_cells(["", *row.cells[1:]])
    is_apart = bool(MARK.fullmatch(row.cells[0].split()[0]))
    if not _fits(row, shape):
        return is_apart or not values
    if 0 in shape.numeric:
        return is_apart or not values or is_number(MARK.sub("", row.cells[0], count=1))
    return is_apart and len(words) > len(values)


def _fits(row: Row, shape: Shape) -> bool:
    return shape.filled <= len(row.cells) <= shape.width


def _is_units(row: Row, shape: Shape) -> bool:
    others = [cell for cell in row.cells[1:] if cell not in ("", "-")]
    is_near = shape.filled - 1 <= len(row.cells) <= shape.width
    return is_near and (not others or mostly_units(others))


def _has_data(row: Row, shape: Shape) -> bool:
    if row.start == "#" or (row.has_other_mark and _is_other_comment(row, shape)):
        return False
    values, words = shape.sort_cells(row.cells)
    return len(values) > len(words) and _fits(row, shape)


def _with_hash(row: Row) -> Row:
    if row.start == "@":  # Grace's directives, which are never names
        return Row(row.line, ["#"], "#")
    cells = [MARK.sub("# ", row.cells[0], count=1).strip(), *row.cells[1:]]
    return Row(row.line, cells, "#", MARK.sub("#", row.text, count=1))
