"""From a file's text to rows of cells."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from bppr_jax.cli.files.fortran import separate_fields
from bppr_jax.cli.files.rows import MARK, MARKS, Row, commonest, take_head, uncommented
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import MAX_COLUMNS, check_columns
from bppr_jax.data.spelling import is_missing, is_number, is_quantity, is_unit

WHITESPACE = " "
_ONE_COLUMN = "\x1f"
# Blank as a line of its own, but seen inside a cell whose quote is still open at the end.
_END = "\x1e"
_CANDIDATES = (",", "\t", ";", "|", WHITESPACE)
_SCORED_CELLS = 50
_BLANK = Row(0, [""], "")
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|([^ \t]+)')
_REMARK = re.compile(r'(?<=\d)[ \t]+#[ \t][^"]*$')
_MARKED_QUOTE = re.compile(rf'\s*(?:{MARK.pattern}) *(?=")')


def split_rows(
    text: str, delimiter: str | None, first_line: int, expected: Collection[str]
) -> tuple[Iterator[Row], str]:
    """The rows from `first_line` on that are not blank, and the delimiter."""
    if declared := _DECLARATION.match(text):
        delimiter, first_line = delimiter or declared[1], max(first_line, 2)
    delimiter = delimiter or _find_delimiter(text, first_line, expected)
    return _rows(text, delimiter, first_line, strict=True), delimiter


def _rows(text: str, delimiter: str, first_line: int, *, strict: bool) -> Iterator[Row]:
    rows = _split(text, delimiter, first_line, strict=strict)
    return separate_fields(rows) if delimiter == WHITESPACE else rows


def _lines(text: str, first_line: int) -> Iterator[tuple[int, str]]:
    """Numbered lines, split a block at a time to spare memory."""
    return chain.from_iterable(_blocks(text, first_line))


def _blocks(text: str, first_line: int) -> Iterator[Iterable[tuple[int, str]]]:
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start + 2**16)
        block = text[start : len(text) if end < 0 else end]
        lines = block.split("\n")
        skipped = max(first_line - number, 0)
        yield enumerate(lines[skipped:], number + skipped)
        start, number = start + len(block) + 1, number + len(lines)


def _split(text: str, delimiter: str, first_line: int, *, strict: bool) -> Iterator[Row]:
    lines = _lines(text, first_line)
    indent = " " if delimiter == "\t" else " \t"
    is_padded = not text.isascii() or any(space in text for space in indent)
    for number, line in lines:
        start = line.lstrip(indent)[:1]
        if "#" in line and start != "#":
            line = _without_remark(line, delimiter)
        if start in MARKS and start != delimiter and (marked := _MARKED_QUOTE.match(line)):
            cells = next(_split(line[marked.end() :], delimiter, 1, strict=False), _BLANK).cells
            cells, start = [f"# {cells[0]}".strip(), *cells[1:]], "#"
        elif delimiter == WHITESPACE:
            cells = _split_words(line)
        elif '"' not in line:
            cells = line.split(delimiter)
            if is_padded:
                cells = [cell.strip() for cell in cells]
        else:
            # A stray quote in a comment must not reach into the lines below it.
            rest = () if start == "#" else (following for _, following in lines)
            try:
                cells = _split_quoted(line, rest, delimiter, strict and start != "#")
            except csv.Error as error:
                if not strict:
                    return
                raise DataError(
                    f"line {number} cannot be read: {error}. Check its quotes."
                ) from None
        if len(cells) > MAX_COLUMNS and strict:
            check_columns(len(cells), f"line {number}")
        if any(cells):
            spaced = line if delimiter == WHITESPACE else ""
            yield tuple.__new__(Row, (number, cells, start, spaced))  # twice as fast as Row(...)


def _without_remark(line: str, delimiter: str) -> str:
    """Drop a comment that follows the row's last number."""
    match = _REMARK.search(line)
    if match is None or delimiter in ("#", _ONE_COLUMN) or "\t" in match[0]:
        return line
    kept = line[: match.start()]
    last = kept.split(None if delimiter == WHITESPACE else delimiter)[-1]
    return kept if is_number(last.strip()) else line


def _split_words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    words = _WORD.findall(line.strip())
    return [bare or quoted.replace('""', '"').strip() for quoted, bare in words]


def _split_quoted(line: str, rest: Iterable[str], delimiter: str, strict: bool) -> list[str]:
    """The cells of one row, which takes more lines from `rest` while a quote is open."""
    source = (part + "\n" for part in chain([line], rest, [_END]))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    if strict and reader.line_num > 1 and _swallows_rows(cells, delimiter):
        raise csv.Error("a quote is not closed")
    return list(map(str.strip, cells))


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell runs to the end, or over a line that looks like a row of data."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            fields = [field.strip() for field in line.split(delimiter)]
            if len(fields) >= len(cells) and any(map(is_number, fields)):
                return True
    return _END in cells[-1]


def _find_delimiter(text: str, first_line: int, expected: Collection[str]) -> str:
    """The delimiter that gives the most even rows and the most numbers."""

    def head(delimiter: str) -> list[Row]:
        return take_head(_rows(text, delimiter, first_line, strict=False))

    if _is_column_of_numbers([row.cells[0] for row in uncommented(head(_ONE_COLUMN))]):
        return _ONE_COLUMN
    scores, widths = {}, {}
    for delimiter in _CANDIDATES:
        rows = uncommented(all_rows := head(delimiter))
        width = commonest(len(row.cells) for row in rows) if rows else 1
        widths[delimiter] = width
        # Where tabs alone separate the values, a space is part of a name.
        if width == 1 or (delimiter == WHITESPACE and width == widths["\t"]):
            continue
        if width > MAX_COLUMNS:
            return delimiter
        even = [row.cells[:_SCORED_CELLS] for row in rows if len(row.cells) == width]
        numbers = sum(map(is_quantity, chain(*even))) / (len(even[0]) * len(rows))
        # Spaces also separate the words of a single column of text.
        if delimiter != WHITESPACE or numbers > 0 or len(even) == len(rows):
            # The names settle a close call, as between the two ways to split "red 1,5".
            top = (cell for row in all_rows if row.line <= rows[:3][-1].line for cell in row.cells)
            has_names = any(cell.lstrip("# ") in expected for cell in top)
            scores[delimiter] = len(even) / len(rows) + numbers + 0.3 * has_names
    return max(scores, key=scores.__getitem__, default=_ONE_COLUMN)


def _is_column_of_numbers(lines: list[str]) -> bool:
    """Whether one name stands over numbers, whose decimal commas are then no delimiters."""
    if not lines or any(delimiter in lines[0] for delimiter in _CANDIDATES):
        return False
    values = lines[2:] if len(lines) > 2 and is_unit(lines[1]) else lines[1:]
    return all(is_quantity(line) or is_missing(line) for line in values)
