"""Decide which rows are comments. A value or a name may also start with #, % or another marker.

The *head* is the table's first rows. The `Shape` says how many cells a row of data has, and which
columns hold numbers. `expected` holds the column names that the caller will look for.
"""

import re
from collections.abc import Collection

from bppr_jax.cli.files.rows import COMMENT_MARKER, Row, Shape, mostly_units
from bppr_jax.data.errors import DataError
from bppr_jax.data.spelling import is_missing, is_number, is_spreadsheet_error, is_unit

_HEX_COLOUR = re.compile(r"#(?:[0-9a-f]{3,4}|[0-9a-f]{6}|[0-9a-f]{8})", re.IGNORECASE)
# Dakota's tables have a commented header that starts with %eval_id or the like.
_DAKOTA_HEADER = re.compile(r"%[a-z]+_id")


def standardise_markers(head: list[Row], shape: Shape, expected: Collection[str]) -> list[Row]:
    """Rewrite the comments above the data so that all start with #, whatever marker they had."""
    first_data = next((index for index, row in enumerate(head) if _is_data(row, shape)), 0)
    preamble = head[:first_data]
    not_units = [row for row in preamble if row is preamble[0] or not _is_units(row, shape)]
    is_only_marker = sum(row.has_other_marker for row in not_units) <= 1
    last_header_line = 0
    for row in not_units:
        if row.has_other_marker or not (row.has_hash or any(map(is_unit, row.cells))):
            last_header_line = row.line

    def marker_is_text(row: Row) -> bool:
        """Whether the marker is the unit %, or is part of a name such as %Cu or @timestamp."""
        marker, first = row.first_char, row.cells[0]
        if first in expected or (first == "%" and _is_units(row, shape)):
            return True
        if marker not in "%@" or first[1:].lstrip() in expected or _DAKOTA_HEADER.fullmatch(first):
            return False
        # R's write.table leaves out the name of the column of row names.
        is_r_header = len(row.cells) == shape.width - 1 and len(first) > 1
        may_be_header = (shape.fits(row.cells) or is_r_header) and row.line >= last_header_line
        is_in_other_names = any(cell.startswith(marker) for cell in row.cells[1:])
        return may_be_header and (is_only_marker or is_in_other_names)

    comments = {row.line for row in preamble if row.has_other_marker and not marker_is_text(row)}
    return [_with_hash(row) if row.line in comments else row for row in head]


def is_comment(row: Row, shape: Shape, first_column: set[str]) -> bool:
    """Whether a row below the header is a comment, and not data such as #N/A or #ff0000.

    `first_column` holds the first cells of the table's first rows, except those that start with #.
    """
    if not row.has_hash:
        return row.has_other_marker and _is_other_comment(row, shape)
    first = row.cells[0]
    if is_missing(first) or is_spreadsheet_error(first):
        return False
    is_full_width = len(row.cells) == shape.width
    if not row.hash_may_be_data:
        # A spreadsheet shows #### for a number that is too wide for its cell.
        is_overflow = len(first) > 2 and not first.strip("#") and is_full_width
        return not (is_overflow and shape.numbers_and_words(row.cells)[0])
    numbers, words = shape.numbers_and_words(["", *row.cells[1:]])
    is_colour = bool(_HEX_COLOUR.fullmatch(first))
    if len(words) > len(numbers):
        # A short colour may be a word, as #add is.
        return not (is_colour and len(first) > 5 and is_full_width)
    all_rows_have_hash = not first_column
    if not shape.fits(row.cells):
        return not (numbers and (is_colour or all_rows_have_hash))
    if all_rows_have_hash:
        return False
    # If what follows the # could be a row of this table, that row was commented out.
    label = first[1:].lstrip()
    if label in first_column or (0 in shape.numeric_columns and (is_number(label) or not numbers)):
        return True
    if is_colour:
        return False
    raise DataError(
        f"line {row.line} starts with {first!r}, which may be a value or a comment. Put a value "
        "in double quotes, or start a comment with ##."
    )


def _is_other_comment(row: Row, shape: Shape) -> bool:
    """Whether a row that starts with a marker other than # is a comment."""
    numbers, words = shape.numbers_and_words(["", *row.cells[1:]])
    marker_stands_alone = bool(COMMENT_MARKER.fullmatch(row.cells[0].split()[0]))
    if not shape.fits(row.cells):
        return marker_stands_alone or not numbers
    if 0 in shape.numeric_columns:
        after_marker = COMMENT_MARKER.sub("", row.cells[0], count=1)
        return marker_stands_alone or not numbers or is_number(after_marker)
    return marker_stands_alone and len(words) > len(numbers)


def _is_units(row: Row, shape: Shape) -> bool:
    """Whether a row looks like the columns' units, leaving aside its first cell."""
    others = [cell for cell in row.cells[1:] if cell not in ("", "-")]
    nearly_fits = shape.filled_width - 1 <= len(row.cells) <= shape.width
    return nearly_fits and (not others or mostly_units(others))


def _is_data(row: Row, shape: Shape) -> bool:
    """Whether a row is no comment, fits the table, and has mostly numbers where it should."""
    if row.has_hash or (row.has_other_marker and _is_other_comment(row, shape)):
        return False
    numbers, words = shape.numbers_and_words(row.cells)
    return len(numbers) > len(words) and shape.fits(row.cells)


def _with_hash(row: Row) -> Row:
    """Replace a comment's marker with #."""
    if row.first_char == "@":  # A directive of the plotting program Grace never holds the names.
        return Row(row.line, ["#"], "#")
    cells = [COMMENT_MARKER.sub("# ", row.cells[0], count=1).strip(), *row.cells[1:]]
    return Row(row.line, cells, "#", COMMENT_MARKER.sub("#", row.text, count=1))
