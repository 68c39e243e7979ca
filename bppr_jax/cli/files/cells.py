"""Convert a file's columns of text to numbers, booleans and categories.

A *mark* is a decimal point or a decimal comma. A `SheetNumber` is the text of a workbook's numeric
cell, whose mark is always a point.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from bppr_jax.cli.files.body import TextColumn
from bppr_jax.cli.files.escaping import unescape
from bppr_jax.cli.files.fortran import respell_exponents
from bppr_jax.cli.files.sheets import SheetNumber
from bppr_jax.data.errors import DataError
from bppr_jax.data.spelling import (
    NUMBERS,
    from_percent,
    is_missing,
    is_number,
    is_quantity,
    respell,
    split_symbol,
)

_LABEL_OF_TOTALS = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def convert_columns(
    columns: Sequence[TextColumn],
    lines: Sequence[int],
    delimiter: str,
    decimal: str | None,
    categories: Mapping[str, Collection[str]],
) -> list[np.ndarray]:
    """Convert each column to an array of its own type.

    `lines` holds each row's line number, for messages. The other arguments are as for `read_table`.
    """
    evidence = [_decimal_mark_evidence(column, lines) for column in columns]
    marks_in_file = {mark for examples in evidence for mark in examples}
    converted = []
    for column, examples in zip(columns, evidence, strict=True):
        typed, levels = column.cells.tolist(), categories.get(column.name)
        if "'" in "".join(typed):
            typed = [unescape(cell, levels or ()) for cell in typed]
        if levels and all(cell in levels for cell in typed if not is_missing(cell)):
            converted.append(_as_text(typed))
            continue
        cells, symbol = _strip_symbol(typed) if levels is None else (typed, "")

        _refuse_conflicting_marks(column.name, examples, decimal)
        marks = {decimal} if decimal else set(examples) or marks_in_file
        has_sheet_numbers = marks == {","} and any(isinstance(c, SheetNumber) for c in cells)
        if has_sheet_numbers and not (decimal or examples):
            marks = {".", ","}  # Other columns' commas do not settle this one.
        if len(marks) != 1:
            # A point is a decimal point, unless the file hints at a country that groups with it.
            ambiguous_marks = ",." if delimiter == ";" or marks else ","
            _refuse_ambiguous_numbers(column.name, cells, lines, ambiguous_marks)
        mark = "," if marks == {","} else "."
        if mark == "," and has_sheet_numbers and _is_mostly_numbers(cells):
            cells = [c.replace(".", ",") if isinstance(c, SheetNumber) else c for c in cells]

        values = _convert(cells, mark)
        if levels is not None:
            values = _keep_levels_apart(typed, values, levels)
        converted.append(np.array(from_percent(values)) if symbol == "%" else values)
    return converted


def refuse_totals(columns: Sequence[np.ndarray], lines: Sequence[int]) -> None:
    """Refuse a last row that is labelled as a total or a mean, and is that of the rows above."""
    text_columns = [column for column in columns if column.dtype == object and len(column) > 3]
    labels = [column[-1] for column in text_columns if column[-1] not in column[:-1]]
    label = next((text for text in labels if _LABEL_OF_TOTALS.fullmatch(str(text))), None)
    for values in columns:
        if label and values.dtype.kind in "if" and values[-1] != values[0]:
            total = np.nansum(values[:-1])
            # A spreadsheet's average leaves out the blank cells.
            average = total / max(np.count_nonzero(~np.isnan(values[:-1])), 1)
            if np.isclose(values[-1], [total, average], rtol=1e-3).any():
                raise DataError(f"line {lines[-1]} ({label!r}) sums up the rows above. Remove it.")


def _decimal_mark_evidence(column: TextColumn, lines: Sequence[int]) -> dict[str, str]:
    """For each decimal mark, quote the first cell that is a number under that mark only.

    For example, 1,5 shows a decimal comma, while 1,234 shows nothing.
    """
    typed = column.cells.tolist()
    cells, _ = _strip_symbol(typed)
    is_from_workbook = column.cells.dtype == object
    if is_from_workbook:
        cells = _mask_sheet_numbers(cells)
    joined = "".join(cells) if _is_mostly_numbers(cells) else ""
    examples = {}
    for mark, other in ((".", ","), (",", ".")):
        if mark in joined or "," in joined:
            for row, cell in enumerate(cells):
                if NUMBERS[mark].fullmatch(cell) and not NUMBERS[other].fullmatch(cell):
                    examples[mark] = f"{typed[row]!r} on line {lines[row]}"
                    break
    return examples


def _refuse_conflicting_marks(name: str, examples: dict[str, str], decimal: str | None) -> None:
    """Refuse a column that shows both decimal marks, or another than --decimal names."""
    quoted = " and ".join(examples.values())
    if len(examples) == 2:
        raise DataError(f"column {name!r} mixes decimal marks: {quoted}. Correct one.")
    if decimal and examples and decimal not in examples:
        raise DataError(f"column {name!r} has {quoted}, which --decimal {decimal!r} misreads.")


def _refuse_ambiguous_numbers(
    name: str, cells: list[str], lines: Sequence[int], marks: str
) -> None:
    """Refuse a numeric column with any of `marks`, when the decimal mark is not known."""
    joined = "".join(cells)
    if not any(mark in joined for mark in marks):
        return
    cells = _mask_sheet_numbers(cells)
    if not _is_mostly_numbers(cells):
        return
    for cell, line in zip(cells, lines, strict=True):
        if any(mark in cell for mark in marks) and is_number(cell):
            raise DataError(
                f"{cell!r} in column {name!r} on line {line} may have a decimal mark or a "
                "thousands separator. Name the decimal mark with --decimal '.' or --decimal ','."
            )


def _mask_sheet_numbers(cells: list[str]) -> list[str]:
    """Replace a workbook's numeric cells with 0, as they say nothing of the mark used in text."""
    return ["0" if isinstance(cell, SheetNumber) else cell for cell in cells]


def _convert(cells: list[str], mark: str) -> np.ndarray:
    """Convert a column with the decimal mark `mark` to numbers or booleans, or else keep text."""
    if mark == ".":
        if (numbers := _parse_numbers(cells)) is not None:
            return numbers
        respelled = respell_exponents(cells)
        if _is_mostly_numbers(respelled):
            cells = respelled
    if all(cell.lower() in ("true", "false") for cell in cells):
        return np.array([cell.lower() == "true" for cell in cells], dtype=bool)
    # Among words, "NA" and "None" are levels and not missing values.
    if not any(map(is_number, _sample(cells))):
        return _as_text(cells)
    respelled = [respell(cell, mark) for cell in cells]
    numbers = _parse_numbers(["nan" if is_missing(cell) else cell for cell in respelled])
    if numbers is not None:
        return numbers
    # The numbers beside a stray word stay respelled, so that the word is what a fit reports.
    return _as_text(respelled if _is_mostly_numbers(cells) else cells)


def _parse_numbers(cells: list[str]) -> np.ndarray | None:
    """Parse a column as integers or else as floats. Return None if some cell is neither."""
    if "_" not in "".join(cells):  # Python would read the label 1_2 as twelve.
        for dtype in (int, float):
            with suppress(ValueError, OverflowError):
                return np.array(cells, dtype=object).astype(dtype)
    return None


def _keep_levels_apart(typed: list[str], values: np.ndarray, levels: Collection[str]) -> np.ndarray:
    """Restore a categorical column's text where numbers would merge levels, as 1.1 and 1.10."""
    if levels:
        pairs = zip(typed, values.tolist(), strict=True)
        return np.array([cell if cell in levels else value for cell, value in pairs], dtype=object)
    if values.dtype.kind not in "if":
        return values
    is_present = ~np.isnan(values)
    if len({cell for cell in typed if not is_missing(cell)}) <= len(np.unique(values[is_present])):
        return values
    return np.where(is_present, _as_text(typed), np.array(None))


def _strip_symbol(cells: list[str]) -> tuple[list[str], str]:
    """Return the cells without a percent or currency sign that all of them have, and that sign."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    if is_number(first) or not is_quantity(first):
        return cells, ""
    parts = {cell: split_symbol(cell) for cell in set(cells) if not is_missing(cell)}
    if len({symbol for _, symbol in parts.values()}) > 1:
        return cells, ""  # A fit reports the mixture.
    return [parts[cell][0] if cell in parts else cell for cell in cells], parts[first][1]


def _sample(cells: list[str]) -> list[str]:
    """Return up to 40 cells that are not missing, evenly spaced along a column."""
    step = len(cells) // 40 + 1
    sample = [cell for cell in cells[::step] if not is_missing(cell)]
    if len(sample) < 10 and step > 1:
        return _sample([cell for cell in cells if not is_missing(cell)])
    return sample


def _is_mostly_numbers(cells: list[str]) -> bool:
    sample = _sample(cells)
    return sum(map(is_number, sample)) > len(sample) / 2


def _as_text(cells: list[str]) -> np.ndarray:
    """Return an array of plain strings, with None for an empty cell."""
    return np.array([str(cell) or None for cell in cells], dtype=object)
