"""From the rows below the header to columns of text, without comments and row labels."""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

from bppr_jax.cli.files.comments import is_comment
from bppr_jax.cli.files.escaping import unescape
from bppr_jax.cli.files.header import Header
from bppr_jax.cli.files.rows import MARKS, Row, Shape
from bppr_jax.data.errors import DataError
from bppr_jax.data.limits import MAX_LEVELS, check_levels
from bppr_jax.data.spelling import is_number, is_quantity

_BLOCK_CELLS = 500_000
# What pandas calls a column without a name, and writes out if the frame is saved again.
_UNNAMED = re.compile(r"(Unnamed: 0(\.\d+)*)?")


class TextColumn(NamedTuple):
    """A column whose cells are joined by NUL into blocks, which take a tenth of their memory."""

    name: str
    position: int
    blocks: list[str]

    def cells(self) -> list[str]:
        """The cells, one for each row."""
        return "\0".join(self.blocks).split("\0") if self.blocks else []


def read_body(
    head: list[Row],
    rest: Iterator[Row],
    header: Header,
    shape: Shape,
    expected: Collection[str],
    unused: Collection[str] | None,
) -> tuple[list[TextColumn], list[int]]:
    """The columns of data, and the line of each row. `head` holds the first rows of the body."""
    has_row_names = len(header.names) + 1 == shape.width == shape.filled and header.line > 0
    names = [""] * has_row_names + header.names
    first_cells = {row.cells[0] for row in head if row.start != "#"}
    is_skipped = partial(is_comment, shape=shape, first_cells=first_cells)
    columns = [TextColumn(unescape(name, expected), at, []) for at, name in enumerate(names)]
    lines: list[int] = []
    for block, numbers in _blocks(chain(head, rest), names, is_skipped):
        for position, column in enumerate(columns):
            cells = block[position :: len(names)]
            column.blocks.append("\0".join(cells))
            is_used = unused is not None and column.name not in unused
            if (
                is_used
                and not lines
                and len(block) >= _BLOCK_CELLS
                and position not in shape.numeric
            ):
                _refuse_many_levels(column.name, cells)
        lines += numbers
    if has_row_names and lines:
        is_quoted = all(row.start in '"#' for row in head)
        if not _are_row_names(columns[0].cells(), is_quoted):
            raise DataError(
                f"line {header.line} has {len(header.names)} field(s), but line {lines[0]} has "
                f"{len(names)}, and the first column does not look like row names. Give one name "
                "for each column, or name the right delimiter with --delimiter."
            )
    return list(_without_row_labels(columns, expected)), lines


def _blocks(
    rows: Iterable[Row], names: list[str], is_skipped: Callable[[Row], bool]
) -> Iterator[tuple[list[str], list[int]]]:
    """The cells of many rows in one list, and the lines of those rows."""
    width = len(names)
    repeat = None if all(is_number(name) for name in names if name) else names
    block: list[str] = []
    lines: list[int] = []
    for row in rows:
        line, cells, start, _ = row
        if start in MARKS and is_skipped(row):
            continue
        if len(cells) != width:
            if len(cells) < width or any(cells[width:]):
                raise DataError(
                    f"line {line} has {len(cells)} field(s), but the table has {width} columns. "
                    "Correct or remove the line, quote text that holds the delimiter, or name the "
                    "right one with --delimiter. Fields of fixed width need a space between them."
                )
            cells = cells[:width]
        if cells == repeat:
            raise DataError(f"line {line} repeats the header. Remove it.")
        lines.append(line)
        block += cells
        if len(block) >= _BLOCK_CELLS:
            yield block, lines
            block, lines = [], []
    if block:
        yield block, lines


def _refuse_many_levels(name: str, cells: list[str]) -> None:
    distinct = list(dict.fromkeys(cells))
    if not _UNNAMED.fullmatch(name) and not any(map(is_quantity, distinct[:MAX_LEVELS])):
        check_levels(distinct, f"column {name!r}, in its first {len(cells):,} rows,")


def _are_row_names(cells: list[str], is_quoted: bool) -> bool:
    """Whether a column is row names, so that the header lacks its name and not another."""
    if is_quoted or not any(map(is_number, cells)):
        return len(set(cells)) == len(cells)
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    # Tables that were stacked start counting again.
    start = int(cells[0])
    return start <= 1 and all(b in (a + 1, start) for a, b in pairwise(map(int, cells)))


def _without_row_labels(
    columns: list[TextColumn], expected: Collection[str]
) -> Iterator[TextColumn]:
    """Leave out empty columns without a name, and the first ones: pandas and R put labels there."""
    is_leading = True
    for position, column in enumerate(columns):
        is_leading = is_leading and bool(_UNNAMED.fullmatch(column.name))
        name = column.name or f"column {position + 1}"
        if name in expected or (not is_leading and (column.name or any(column.cells()))):
            yield column._replace(name=name)
        elif is_leading:
            cells = column.cells()
            if len(set(cells)) < len(cells) and any(cells) and not all(map(str.isdecimal, cells)):
                warnings.warn(
                    f"Column {position + 1} has no name, so it is taken for row labels and left "
                    "out. Give it a name if it is an input.",
                    stacklevel=2,
                )
