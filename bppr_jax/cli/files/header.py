"""Which row holds the names, and where the data begins."""

import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

from bppr_jax.cli.files.rows import Row, Shape, mostly_units
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.spelling import is_missing, is_number, is_unit

_NAME_THE_LINE = "Give the line of the names with --header N, or --header none if there is none."
# Ways to find names that hold spaces: between wide gaps, or as words with their units.
_NAME_PATTERNS = (
    re.compile(r"[^\t]+"),
    re.compile(r"\S+(?: \S+)*"),
    re.compile(r"(?:\([^()]*\)|\[[^\[\]]*\]|\S)+(?: (?:\([^()]*\)|\[[^\[\]]*\]|/ \S+)(?!\S))*"),
)
_LABEL = re.compile(r"^(?:columns?|fields|variables|names) ?[:=]\s*", re.IGNORECASE)


class Header(NamedTuple):
    """The names of the columns and their line, which is 0 if the file has none."""

    line: int
    names: list[str]


def numbered_header(count: int) -> Header:
    """The names of a table that has none."""
    return Header(0, [f"x{position + 1}" for position in range(count)])


def read_header(row: Row, shape: Shape, expected: Collection[str]) -> Header:
    """A row as names, of which some may have several words."""
    header = _cells_as_names(row, shape, expected)
    return Header(row.line, _phrases(row, header, shape) or header.names)


def _phrases(row: Row, header: Header, shape: Shape) -> list[str]:
    """A name for each column, from a line that has too many words for one each; or else none."""
    if len(header.names) <= shape.width or '"' in row.text:
        return []
    text = _LABEL.sub("", row.text.strip().lstrip("#").strip())
    for pattern in _NAME_PATTERNS:
        names = [name.strip() for name in pattern.findall(text) if name.strip()]
        if len(names) == shape.width and not names[0].endswith(":"):
            return names
    return []


def _cells_as_names(row: Row, shape: Shape, expected: Collection[str]) -> Header:
    """A row's cells, without the # that numpy.savetxt puts before them."""
    names = row.cells[: row.filled]
    if row.start == "#" and names[0] not in expected:
        if first := names[0].lstrip("#").lstrip():
            names = [first, *names[1:]]
        elif len(names) > shape.width:
            names = names[1:]
    # savetxt writes its header as it is given, often with another delimiter than the data's.
    words = re.split(r"[,;\s]+", " ".join(names).lstrip("# "))
    parts = names[1:] if names[0] == "#" else names
    is_unsplit = row.start == "#" and all(name.endswith(",") for name in parts[:-1])
    return Header(row.line, words if is_unsplit and len(words) == shape.width else names)


def find_header(head: list[Row], shape: Shape, expected: Collection[str], spaced: bool) -> Header:
    """Choose among the rows above the data.

    Args:
        expected: Names that the caller will ask for. The row with most of them is preferred.
        spaced: Whether spaces separate the cells, so that a title is split as well.
    """
    data = next((row for row in head if row.start != "#" and _is_data(row.cells, shape)), None)
    above = [row for row in head if data is None or row.line < data.line]
    ranked = []
    is_numbered = not set(numbered_header(shape.width).names).isdisjoint(expected)
    last = max((row.line for row in above if _has_names(row)), default=0)
    for row in above:
        header = _cells_as_names(row, shape, expected)
        doubt: float | None = _doubt(row, header.names, shape)
        if phrases := _phrases(row, header, shape):
            # Prose can be grouped as well, so these must be asked for, or be next to the data.
            is_next = row.line >= last and not is_numbered and shape.width > 1
            if shape.numeric and (is_next or not set(phrases).isdisjoint(expected)):
                header, doubt = Header(row.line, phrases), _doubt(row, phrases, shape)
                doubt = 0.5 if doubt == 0 else doubt
        if doubt is not None:
            ranked.append((-len(set(header.names).intersection(expected)), doubt, header))
    if not ranked:
        return _without_header([row for row in above if row.start != "#"], data, shape)
    best = min(rank[:2] for rank in ranked)
    first, *others = [header for *rank, header in ranked if tuple(rank) == best]
    comments = {row.line for row in above if row.start == "#"}
    if not shape.numeric:
        if not best[0] and first.line not in comments and ranked[0][2].line < first.line:
            raise DataError(
                f"line {ranked[0][2].line} may be a comment or the names. {_NAME_THE_LINE}"
            )
        return first
    rival = next((h for hits, _, h in ranked if hits == best[0] and h.line == first.line - 1), None)
    if best[0] and rival and mostly_units(first.names):
        raise DataError(f"line {rival.line} or {first.line} may be the names. {_NAME_THE_LINE}")
    # Titles and comments come before the names, and units after them.
    if first.line in comments or (spaced and best[1] == 0):
        return [first, *(header for header in others if not mostly_units(header.names))][-1]
    return first


def skip_units(rows: list[Row], shape: Shape, header: Header) -> list[Row]:
    """The rows below the header, less any rows of units that come before the data."""
    for position, row in enumerate(rows):
        if row.start == "#" and not row.is_tagged:
            continue
        values, words = shape.sort_cells(row.cells)
        if len(row.cells) != shape.width and not values:
            words = [cell for cell in row.cells if not is_missing(cell)]
        # A dash or 1 is the unit of a pure number.
        is_dashes = "-" in row.cells and all(c in ("", "-") or is_unit(c) for c in row.cells)
        if is_dashes and len(row.cells) > 1:
            words = words or ["-"]
        is_words = not values or (set(values) == {"1"} and len(words) > 1 and mostly_units(words))
        if row.start == "#" or not (shape.numeric and words and is_words):
            return rows[position:]
        if row.cells[: row.filled] == header.names:
            return rows[position:]
        if not (is_dashes or any(map(is_unit, words))):
            if len(words) == 1 or len(row.cells) != shape.width:
                return rows[position:]
            raise DataError(
                f"line {row.line} has words ({listing(words, 3)}) above numbers. If they are the "
                f"names, give --header {row.line}; if they are units, put # before the line."
            )
        warnings.warn(
            f"Line {row.line} is taken for units ({listing(words, 3)}) and left out.", stacklevel=2
        )
    return []


def _doubt(row: Row, names: list[str], shape: Shape) -> int | None:
    """How unlike a header a row is, from 0 up; or None if it cannot be one."""
    is_comment = row.start == "#"
    # R's write.table gives the column of row names no name.
    is_short = len(names) == shape.width - 1 and shape.filled == shape.width and not is_comment
    if not (is_short or shape.filled <= len(names) <= shape.width):
        return None
    if is_comment and not re.search(r"[^\W_]", "".join(names)):
        return None
    values, words = shape.sort_cells([""] * is_short + names)
    if _is_numbering(names):
        values, words = [], names
    if shape.numeric and not words:
        return None
    if is_comment:
        return 1 if not values else 3 if row.is_tagged or not is_number(names[0]) else None
    return 4 if is_short else 2 if values else 0


def _without_header(above: list[Row], data: Row | None, shape: Shape) -> Header:
    if data is None:
        raise DataError(f"no line has a name for each column. {_NAME_THE_LINE}")
    odd = [row for row in [*above, data] if not shape.filled <= len(row.cells) <= shape.width]
    if odd := odd or [row for row in above if not all(map(is_missing, row.cells))]:
        raise DataError(
            f"line {odd[-1].line} has {odd[-1].filled} field(s), but is not a name for each of the "
            f"{shape.filled} columns below it. Correct it, give the line of the names with "
            "--header N, or name the right delimiter with --delimiter."
        )
    if not all(is_number(cell) or is_missing(cell) for cell in data.cells):
        raise DataError(
            f"line {data.line} looks like data, not a header: every column of numbers starts with "
            f"a number. {_NAME_THE_LINE}"
        )
    header = numbered_header(max(data.filled, shape.filled))
    warnings.warn(
        f"The file has no header, so its columns are named x1 to x{len(header.names)}. "
        "Give --header none to confirm this, or --header N for the line of the names.",
        stacklevel=2,
    )
    return header


def _has_names(row: Row) -> bool:
    """Whether a row is more than units or a rule."""
    words = [cell for cell in row.cells if re.search(r"[^\W_]", cell)]
    return bool(words) and not mostly_units(words)


def _is_data(cells: list[str], shape: Shape) -> bool:
    """Whether a row has a number wherever the rows below it have."""
    values, words = shape.sort_cells(cells)
    return bool(values) and not words and not _is_numbering(cells)


def _is_numbering(cells: list[str]) -> bool:
    """pandas labels the columns of an array 0, 1, 2 and so on."""
    names = [cell for cell in cells if cell]
    return len(names) > 1 and all(name == str(position) for position, name in enumerate(names))
