"""Split a file's text into rows of cells, and detect its delimiter.

`expected` holds the column names that the caller will look for.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

from bppr_jax.cli.files.fortran import split_touching_fields
from bppr_jax.cli.files.rows import (
    COMMENT_MARKER,
    MARKER_CHARS,
    Row,
    most_common,
    take_head,
    without_comments,
)
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import MAX_COLUMNS, check_columns
from bppr_jax.data.spelling import is_missing, is_number, is_quantity, is_unit

# As a delimiter, this stands for any run of spaces and tabs.
WHITESPACE = " "
_USUAL_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
# Two control characters that tables do not hold. The first is the delimiter of a single column.
_NO_DELIMITER, _END_OF_FILE = "\x1f", "\x1e"
_MAX_SCORED_COLUMNS = 50
_EXCEL_SEP_LINE = re.compile(r'"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
_QUOTED_OR_BARE_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
_TRAILING_COMMENT = re.compile(r'(?<=\d)[ \t]+#[ \t][^"]*$')
_MARKER_BEFORE_QUOTE = re.compile(rf'\s*(?:{COMMENT_MARKER.pattern}) *(?=")')


def split_rows(
    text: str, delimiter: str | None, first_line: int, expected: Collection[str]
) -> tuple[Iterator[Row], str]:
    """Return the rows from `first_line` on, and the delimiter, which is detected if it is None."""
    if declared := _EXCEL_SEP_LINE.match(text):
        delimiter, first_line = delimiter or declared[1], max(first_line, 2)
    delimiter = delimiter or _detect_delimiter(text, first_line, expected)
    return _rows(text, delimiter, first_line, strict=True), delimiter


def _rows(text: str, delimiter: str, first_line: int, *, strict: bool) -> Iterator[Row]:
    """Split the lines at a delimiter and, if that is whitespace, between fields that touch."""
    rows = _split_lines(text, delimiter, first_line, strict=strict)
    return split_touching_fields(rows) if delimiter == WHITESPACE else rows


def _split_lines(text: str, delimiter: str, first_line: int, *, strict: bool) -> Iterator[Row]:
    """Yield the rows that are not blank. Unless `strict`, a malformed line just ends them."""
    all_lines = map(re.Match.group, re.finditer(r"^.*", text, re.MULTILINE))
    lines = islice(enumerate(all_lines, start=1), first_line - 1, None)
    indent = " " if delimiter == "\t" else " \t"
    may_be_padded = not text.isascii() or any(space in text for space in indent)
    for number, line in lines:
        first_char = line.lstrip(indent)[:1]
        if "#" in line and first_char != "#":
            line = _without_trailing_comment(line, delimiter)
        has_marker = first_char in MARKER_CHARS and first_char != delimiter
        if has_marker and (marker := _MARKER_BEFORE_QUOTE.match(line)):
            # In #"a","b" the quotes count only once the marker is out of the way.
            unmarked = next(_split_lines(line[marker.end() :], delimiter, 1, strict=False), None)
            first, *others = unmarked.cells if unmarked else [""]
            cells, first_char = [f"# {first}".strip(), *others], "#"
        elif delimiter == WHITESPACE:
            cells = _split_at_whitespace(line)
        elif '"' not in line:
            cells = line.split(delimiter)
            if may_be_padded:
                cells = [cell.strip() for cell in cells]
        else:
            # A stray quote in a comment must not reach into the lines below it.
            below = () if first_char == "#" else (following for _, following in lines)
            try:
                cells = _split_quoted(line, below, delimiter, strict and first_char != "#")
            except csv.Error as error:
                if not strict:
                    return
                message = f"line {number} cannot be read: {error}. Check its quotes."
                raise DataError(message) from None
        if strict and len(cells) > MAX_COLUMNS:
            check_columns(len(cells), f"line {number}")
        if any(cells):
            yield Row(number, cells, first_char, line if delimiter == WHITESPACE else "")


def _without_trailing_comment(line: str, delimiter: str) -> str:
    """Drop a comment that follows the row's last number."""
    comment = _TRAILING_COMMENT.search(line)
    if comment is None or delimiter in ("#", _NO_DELIMITER) or "\t" in comment[0]:
        return line
    kept = line[: comment.start()]
    last_cell = kept.split(None if delimiter == WHITESPACE else delimiter)[-1]
    return kept if is_number(last_cell.strip()) else line


def _split_at_whitespace(line: str) -> list[str]:
    """Split a line at spaces and tabs, except inside quotes. A no-break space does not split."""
    if '"' not in line and line.isascii():
        return line.split()
    words = _QUOTED_OR_BARE_WORD.findall(line.strip())
    return [bare or quoted.replace('""', '"').strip() for quoted, bare in words]


def _split_quoted(line: str, below: Iterable[str], delimiter: str, strict: bool) -> list[str]:
    """Read one row of CSV, which goes on into the lines `below` while a quote is open."""
    source = (part + "\n" for part in chain([line], below, [_END_OF_FILE]))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    if strict and reader.line_num > 1 and _has_unclosed_quote(cells, delimiter):
        raise csv.Error("a quote is not closed")
    return list(map(str.strip, cells))


def _has_unclosed_quote(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell runs to the end of the file, or over a line that looks like data."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            fields = [field.strip() for field in line.split(delimiter)]
            if len(fields) >= len(cells) and any(map(is_number, fields)):
                return True
    return _END_OF_FILE in cells[-1]


def _detect_delimiter(text: str, first_line: int, expected: Collection[str]) -> str:
    """Return the delimiter that gives the most rows of equal width and the most numbers."""
    whole_lines = take_head(_rows(text, _NO_DELIMITER, first_line, strict=False))
    if _is_single_numeric_column([row.cells[0] for row in without_comments(whole_lines)]):
        return _NO_DELIMITER
    scores, widths = {}, {}
    for delimiter in _USUAL_DELIMITERS:
        head = take_head(_rows(text, delimiter, first_line, strict=False))
        rows = without_comments(head)
        width = widths[delimiter] = most_common(len(row.cells) for row in rows) if rows else 1
        # Where tabs alone separate the values, a space is part of a name.
        if width == 1 or (delimiter == WHITESPACE and width == widths["\t"]):
            continue
        if width > MAX_COLUMNS:
            return delimiter  # The file will be refused, so there is no need to score it.
        regular = [row.cells[:_MAX_SCORED_COLUMNS] for row in rows if len(row.cells) == width]
        regular_share = len(regular) / len(rows)
        numeric_share = sum(map(is_quantity, chain(*regular))) / (len(regular[0]) * len(rows))
        if delimiter == WHITESPACE and numeric_share == 0 and regular_share < 1:
            continue  # These spaces separate the words of a single column of text.
        scores[delimiter] = regular_share + numeric_share
        # The expected names settle a close call, as between the two ways to split "red 1,5".
        third_line = rows[:3][-1].line
        top_cells = (cell for row in head if row.line <= third_line for cell in row.cells)
        if any(cell.lstrip("# ") in expected for cell in top_cells):
            scores[delimiter] += 0.3
    return max(scores, key=scores.__getitem__, default=_NO_DELIMITER)


def _is_single_numeric_column(lines: list[str]) -> bool:
    """Whether the lines are one name above numbers, in which any comma is a decimal comma."""
    if not lines or any(delimiter in lines[0] for delimiter in _USUAL_DELIMITERS):
        return False
    values = lines[2:] if len(lines) > 2 and is_unit(lines[1]) else lines[1:]
    return all(is_quantity(line) or is_missing(line) for line in values)
