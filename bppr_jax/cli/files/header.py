"""Find the row that holds the column names, among titles, comments and units.

The *head* is the table's first rows. The `Shape` says how many cells a row of data has, and which
columns hold numbers.
"""

import re
import warnings
from collections.abc import Collection
from enum import IntEnum
from typing import Literal, NamedTuple

from bppr_jax.cli.files.comments import standardise_markers
from bppr_jax.cli.files.delimited import WHITESPACE
from bppr_jax.cli.files.rows import Row, Shape, find_shape, mostly_units
from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.spelling import is_missing, is_number, is_unit

_ADVICE = "Give the line of the names with --header N, or --header none if there is none."
_MULTIWORD_NAME_PATTERNS = (
    re.compile(r"[^\t]+"),  # between tabs
    re.compile(r"\S+(?: \S+)*"),  # between gaps of two or more spaces
    # a word with its units, as in "p (bar)", "p [bar]" or "p / bar"
    re.compile(r"(?:\([^()]*\)|\[[^\[\]]*\]|\S)+(?: (?:\([^()]*\)|\[[^\[\]]*\]|/ \S+)(?!\S))*"),
)
_PREFIX_OF_NAMES = re.compile(r"^(?:columns?|fields|variables|names) ?[:=]\s*", re.IGNORECASE)
_LETTER_OR_DIGIT = re.compile(r"[^\W_]")


class Header(NamedTuple):
    """The column names and their line, which is 0 if the file has no header."""

    line: int
    names: list[str]


class _Kind(IntEnum):
    """The kinds of row that may be the header, from the most likely to the least."""

    WORDS = 0
    MULTIWORD_NAMES = 1
    COMMENT = 2
    WORDS_AND_NUMBERS = 3
    COMMENT_WITH_NUMBERS = 4
    ONE_NAME_SHORT = 5  # R's write.table leaves out the name of the column of row names.


def split_off_header(
    head: list[Row], line: int | Literal["none"] | None, delimiter: str, expected: Collection[str]
) -> tuple[Header, Shape, list[Row]]:
    """Return a table's header, its shape, and those of its first rows that follow the header.

    `line` is the value of --header, and `expected` holds the names that the caller will look for.
    """
    if isinstance(line, int) and (not head or head[0].line != line):
        raise DataError(f"--header {line} names a line that is blank or past the end.")
    if not head:
        raise DataError("the file is empty.")
    shape = find_shape(head)
    head = standardise_markers(head, shape, expected)
    if line is None:
        header = _detect_header(head, shape, delimiter, expected)
    elif line == "none":
        count = max(row.filled_width for row in head if len(row.cells) == shape.width)
        header = Header(0, _default_names(count))
    else:
        names = _cells_as_names(head[0], shape, expected)
        header = Header(line, _multiword_names(head[0], names, shape) or names)
    if header.line:
        head = _skip_units([row for row in head if row.line > header.line], shape, header)
    return header, shape, head


def _detect_header(
    head: list[Row], shape: Shape, delimiter: str, expected: Collection[str]
) -> Header:
    """Choose the row above the data with the most expected names, and then the likeliest kind."""
    data = next((row for row in head if not row.has_hash and _is_data(row, shape)), None)
    above = [row for row in head if data is None or row.line < data.line]
    candidates = _candidate_headers(above, shape, expected)
    if not candidates:
        return _default_header([row for row in above if not row.has_hash], data, shape)

    def count_expected(header: Header) -> int:
        return len(set(header.names).intersection(expected))

    most_expected = max(count_expected(header) for header, _ in candidates)
    shortlist = [pair for pair in candidates if count_expected(pair[0]) == most_expected]
    best_kind = min(kind for _, kind in shortlist)
    first, *later = [header for header, kind in shortlist if kind == best_kind]
    is_commented = any(row.has_hash and row.line == first.line for row in above)
    if not shape.numeric_columns:
        # In a table of text, a row of data looks just like a header.
        top_line = candidates[0][0].line
        if not most_expected and not is_commented and top_line < first.line:
            raise DataError(f"line {top_line} may be a comment or the names. {_ADVICE}")
        return first
    has_rival_above = any(header.line == first.line - 1 for header, _ in shortlist)
    if most_expected and has_rival_above and mostly_units(first.names):
        raise DataError(f"line {first.line - 1} or {first.line} may be the names. {_ADVICE}")
    # A comment, or a title that is split at its spaces, may have the table's width by chance.
    # Those come before the names and units come after them, so take the last that is not units.
    if is_commented or (delimiter == WHITESPACE and best_kind == _Kind.WORDS):
        return [first, *(header for header in later if not mostly_units(header.names))][-1]
    return first


def _candidate_headers(
    rows: list[Row], shape: Shape, expected: Collection[str]
) -> list[tuple[Header, _Kind]]:
    """Return each of the rows above the data that could be the header, with its kind."""
    expects_no_header = not set(_default_names(shape.width)).isdisjoint(expected)
    last_line_of_words = max((row.line for row in rows if _has_words(row)), default=0)
    candidates = []
    for row in rows:
        names = _cells_as_names(row, shape, expected)
        kind = _classify(row, names, shape)
        if shape.numeric_columns and (multiword := _multiword_names(row, names, shape)):
            # Prose can be grouped too, so such names must be expected or be just above the data.
            is_last = row.line >= last_line_of_words and not expects_no_header and shape.width > 1
            if is_last or not set(multiword).isdisjoint(expected):
                names, kind = multiword, _classify(row, multiword, shape)
                if kind == _Kind.WORDS:
                    kind = _Kind.MULTIWORD_NAMES
        if kind is not None:
            candidates.append((Header(row.line, names), kind))
    return candidates


def _classify(row: Row, names: list[str], shape: Shape) -> _Kind | None:
    """Return the kind of header that a row with these names would be, or None if it is none."""
    is_short = len(names) + 1 == shape.width == shape.filled_width and not row.has_hash
    if not (is_short or shape.fits(names)):
        return None
    if row.has_hash and not _LETTER_OR_DIGIT.search("".join(names)):
        return None
    numbers, words = shape.numbers_and_words(["", *names] if is_short else names)
    if _counts_from_zero(names):
        numbers, words = [], names
    if shape.numeric_columns and not words:
        return None
    if is_short:
        return _Kind.ONE_NAME_SHORT
    if not numbers:
        return _Kind.COMMENT if row.has_hash else _Kind.WORDS
    if not row.has_hash:
        return _Kind.WORDS_AND_NUMBERS
    is_commented_data = is_number(names[0]) and not row.hash_may_be_data
    return None if is_commented_data else _Kind.COMMENT_WITH_NUMBERS


def _cells_as_names(row: Row, shape: Shape, expected: Collection[str]) -> list[str]:
    """Return a row's cells as names, without the # that numpy.savetxt puts before them."""
    names = row.cells[: row.filled_width]
    if not row.has_hash:
        return names
    if names[0] not in expected:
        if first := names[0].lstrip("#").lstrip():
            names = [first, *names[1:]]
        elif len(names) > shape.width:
            names = names[1:]
    # savetxt writes its header as it is given, often with another delimiter than the data's.
    words = re.split(r"[,;\s]+", " ".join(names).lstrip("# "))
    parts = names[1:] if names[0] == "#" else names
    is_unsplit = all(part.endswith(",") for part in parts[:-1])
    return words if is_unsplit and len(words) == shape.width else names


def _multiword_names(row: Row, words: list[str], shape: Shape) -> list[str]:
    """Group a row with too many words into one name for each column, or return an empty list."""
    if len(words) <= shape.width or '"' in row.text:
        return []
    text = _PREFIX_OF_NAMES.sub("", row.text.strip().lstrip("#").strip())
    for pattern in _MULTIWORD_NAME_PATTERNS:
        names = [name.strip() for name in pattern.findall(text) if name.strip()]
        if len(names) == shape.width and not names[0].endswith(":"):
            return names
    return []


def _default_header(above: list[Row], data: Row | None, shape: Shape) -> Header:
    """Name the columns x1, x2 and so on, if the file is plainly all numbers with no header."""
    if data is None:
        raise DataError(f"no line has a name for each column. {_ADVICE}")
    misfits = [row for row in [*above, data] if not shape.fits(row.cells)]
    if unexplained := misfits or [row for row in above if not all(map(is_missing, row.cells))]:
        raise DataError(
            f"line {unexplained[-1].line} has {unexplained[-1].filled_width} field(s), but is not "
            f"a name for each of the {shape.filled_width} columns below it. Correct it, give the "
            "line of the names with --header N, or name the right delimiter with --delimiter."
        )
    if not all(is_number(cell) or is_missing(cell) for cell in data.cells):
        raise DataError(
            f"line {data.line} looks like data, not a header: every column of numbers starts with "
            f"a number. {_ADVICE}"
        )
    names = _default_names(max(data.filled_width, shape.filled_width))
    warnings.warn(
        f"The file has no header, so its columns are named x1 to x{len(names)}. "
        "Give --header none to confirm this, or --header N for the line of the names.",
        stacklevel=2,
    )
    return Header(0, names)


def _skip_units(rows: list[Row], shape: Shape, header: Header) -> list[Row]:
    """Drop, with a warning, any rows of units that lie between the header and the data."""
    for index, row in enumerate(rows):
        if row.has_hash and not row.hash_may_be_data:
            continue
        numbers, words = shape.numbers_and_words(row.cells)
        if len(row.cells) != shape.width and not numbers:
            words = [cell for cell in row.cells if not is_missing(cell)]
        # The unit of a dimensionless quantity is written as a dash or as 1.
        has_dash = "-" in row.cells and all(c in ("", "-") or is_unit(c) for c in row.cells)
        if has_dash and len(row.cells) > 1:
            words = words or ["-"]
        if set(numbers) == {"1"} and len(words) > 1 and mostly_units(words):
            numbers = []
        is_text_above_numbers = shape.numeric_columns and words and not numbers
        repeats_header = row.cells[: row.filled_width] == header.names
        if row.has_hash or repeats_header or not is_text_above_numbers:
            return rows[index:]
        if not (has_dash or any(map(is_unit, words))):
            if len(words) == 1 or len(row.cells) != shape.width:
                return rows[index:]  # It is a faulty row of data, which a later check reports.
            raise DataError(
                f"line {row.line} has words ({listing(words, 3)}) above numbers. If they are the "
                f"names, give --header {row.line}; if they are units, put # before the line."
            )
        warnings.warn(
            f"Line {row.line} is taken for units ({listing(words, 3)}) and left out.", stacklevel=2
        )
    return []


def _default_names(count: int) -> list[str]:
    return [f"x{position + 1}" for position in range(count)]


def _has_words(row: Row) -> bool:
    """Whether a row holds more than units or a line of dashes."""
    words = [cell for cell in row.cells if _LETTER_OR_DIGIT.search(cell)]
    return bool(words) and not mostly_units(words)


def _is_data(row: Row, shape: Shape) -> bool:
    """Whether a row has numbers, and no words, in the table's numeric columns."""
    numbers, words = shape.numbers_and_words(row.cells)
    return bool(numbers) and not words and not _counts_from_zero(row.cells)


def _counts_from_zero(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, which is how pandas names an array's columns."""
    names = [cell for cell in cells if cell]
    return len(names) > 1 and all(name == str(position) for position, name in enumerate(names))
