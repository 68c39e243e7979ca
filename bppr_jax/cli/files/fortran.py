"""What fixed formats do to numbers: fields that touch, and exponents that lose their letter."""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

from bppr_jax.cli.files.rows import ODD_EXPONENT, Row, commonest, take_head, uncommented
from bppr_jax.data.spelling import is_number

# A field ends at a space, or where the sign of the next follows its decimals or its exponent.
_FIELD = re.compile(r"[-+]?\d*\.(?:\d+[EeDd][-+]\d+|\d{3,})(?=-\d*\.\d)|\S+")
_EXPONENT = re.compile(r"\.\d+[EeDd][-+]\d\d|\.\d{4,}[-+]\d{3}(?![^\0])|\.\d*[DdQq]")
_ODD_HINT = re.compile(r"[\d.][-+DdQq]")
_NARROWEST_FIELD = 3
_LONGEST_LINE = 20_000


def separate_fields(rows: Iterator[Row]) -> Iterator[Row]:
    """Cut a row that is short of fields where the full rows have their columns' right edges."""
    head = take_head(rows)
    fields = _model_fields(uncommented(head))
    if not fields:
        return chain(head, rows)
    return (_cut(row, fields) if len(row.cells) < len(fields) else row for row in chain(head, rows))


def with_exponents(cells: list[str]) -> list[str]:
    """Respell 0.3141593-104, 1.5D0 and 1.5Q+00. A range such as 1.5-100 is left alone."""
    joined = "\0".join(cells)
    if not (_ODD_HINT.search(joined) and _EXPONENT.search(joined)):
        return cells
    return [
        f"{match[1]}e{match[2] or match[3]}" if (match := ODD_EXPONENT.fullmatch(cell)) else cell
        for cell in cells
    ]


def _model_fields(rows: list[Row]) -> list[re.Match[str]]:
    """The fields of the fullest row, if the rows of data are aligned with it."""
    rows = [row for row in rows if len(row.text) <= _LONGEST_LINE]
    data = [row for row in rows if any(map(is_number, _FIELD.findall(row.text)))]
    if len(data) < 3:
        return []
    length = commonest(len(row.text.rstrip()) for row in data)
    even = [row for row in data if len(row.text.rstrip()) == length and '"' not in row.text]
    if len(even) < 0.7 * len(data):
        return []
    layouts = [list(_FIELD.finditer(row.text)) for row in even]
    model = max(reversed(layouts), key=len)
    edges = [field.end() for field in model]
    is_aligned = all({field.end() for field in layout} <= set(edges) for layout in layouts)
    is_wide = all(end - start >= _NARROWEST_FIELD for start, end in pairwise(edges))
    # With a name for each cell as it stands, 0.125-0.250 is a range.
    names = [len(row.cells) for row in rows if row.line < data[0].line]
    is_named = names and all(len(row.cells) == names[-1] for row in even)
    is_range = is_named and names[-1] < len(model)
    return model if is_aligned and is_wide and not is_range else []


def _cut(row: Row, model: list[re.Match[str]]) -> Row:
    edges = [0, *(field.end() for field in model)]
    if row.start == "#" or len(row.text.rstrip()) != edges[-1]:
        return row
    cells = [row.text[start:end].lstrip() for start, end in pairwise(edges)]
    for cell, field in zip(cells, model, strict=True):
        decimals = {len(text.partition(".")[2]) for text in (cell, field[0])}
        if cell not in row.cells and not (
            is_number(cell) and " " not in cell and len(decimals) == 1
        ):
            return row
    return row._replace(cells=cells)
