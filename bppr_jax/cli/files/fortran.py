"""Undo what Fortran's formats do to numbers: fields that touch, and exponents without an E.

The *template* is the row with the most separate fields, which shows where every column ends.
"""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

from bppr_jax.cli.files.rows import FORTRAN_NUMBER, Row, most_common, take_head, without_comments
from bppr_jax.data.spelling import is_number

# A field ends at a space, or where the sign of the next follows its decimals or its exponent.
_FIELD = re.compile(r"[-+]?\d*\.(?:\d+[EeDd][-+]\d+|\d{3,})(?=-\d*\.\d)|\S+")
# An exponent that cannot be mistaken for the end of a range, as the -100 in 1.5-100 can.
_CERTAIN_EXPONENT = re.compile(r"\.\d+[EeDd][-+]\d\d|\.\d{4,}[-+]\d{3}(?![^\0])|\.\d*[DdQq]")
_MIN_FIELD_WIDTH = 3
_MAX_LINE_LENGTH = 20_000


def split_touching_fields(rows: Iterator[Row]) -> Iterator[Row]:
    """In a table of fixed-width columns, split fields that run together, as 0.7295-152.3666 do."""
    head = take_head(rows)
    template = _template_fields(without_comments(head))
    for row in chain(head, rows):
        yield _cut_like(row, template) if len(row.cells) < len(template) else row


def respell_exponents(cells: list[str]) -> list[str]:
    """Respell 0.3141593-104, 1.5D0 and 1.5Q+00 with an e, unless the column may hold ranges."""
    if not _CERTAIN_EXPONENT.search("\0".join(cells)):
        return cells
    return [
        f"{match[1]}e{match[2] or match[3]}" if (match := FORTRAN_NUMBER.fullmatch(cell)) else cell
        for cell in cells
    ]


def _template_fields(rows: list[Row]) -> list[re.Match[str]]:
    """Return the fields of the row that has most, or none if the columns are not of fixed width."""
    rows = [row for row in rows if len(row.text) <= _MAX_LINE_LENGTH]
    data = [row for row in rows if any(map(is_number, _FIELD.findall(row.text)))]
    if len(data) < 3:
        return []
    length = most_common(len(row.text.rstrip()) for row in data)
    regular = [row for row in data if len(row.text.rstrip()) == length and '"' not in row.text]
    if len(regular) < 0.7 * len(data):
        return []
    fields_by_row = [list(_FIELD.finditer(row.text)) for row in regular]
    template = max(reversed(fields_by_row), key=len)
    edges = [field.end() for field in template]
    is_aligned = {field.end() for field in chain(*fields_by_row)} <= set(edges)
    is_wide = all(end - start >= _MIN_FIELD_WIDTH for start, end in pairwise(edges))
    # If the header already has one name for each cell, 0.125-0.250 is a range and not two fields.
    above = [row for row in rows if row.line < data[0].line]
    if above and all(len(row.cells) == len(above[-1].cells) < len(template) for row in regular):
        return []
    return template if is_aligned and is_wide else []


def _cut_like(row: Row, template: list[re.Match[str]]) -> Row:
    """Cut a row where the template's fields end, if every new cell is a number in their format."""
    edges = [0, *(field.end() for field in template)]
    if row.has_hash or len(row.text.rstrip()) != edges[-1]:
        return row
    cells = [row.text[start:end].lstrip() for start, end in pairwise(edges)]
    for cell, field in zip(cells, template, strict=True):
        has_same_decimals = len(cell.partition(".")[2]) == len(field[0].partition(".")[2])
        has_format = is_number(cell) and " " not in cell and has_same_decimals
        if cell not in row.cells and not has_format:
            return row
    return row._replace(cells=cells)
