"""From a file's columns of text to numbers, booleans and categories."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bppr_jax.cli.files.body import TextColumn
from bppr_jax.cli.files.escaping import unescape
from bppr_jax.cli.files.fortran import with_exponents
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

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def convert_columns(
    columns: Sequence[TextColumn],
    lines: Sequence[int],
    delimiter: str,
    decimal: str | None,
    categories: Mapping[str, Collection[str]],
    numbers: Mapping[int, Collection[int]],
) -> list[np.ndarray]:
    """Give each column its type.

    Args:
        lines: Each row's line number, for messages.
        numbers: By a column's position, the rows in which a workbook has a number and not text.
            These say nothing of the decimal mark in text, and are not subject to it.
    """

    def text_only(cells: list[str], column: TextColumn) -> list[str]:
        exact = numbers.get(column.position)
        return ["0" if row in exact else cell for row, cell in enumerate(cells)] if exact else cells

    proofs = [_prove_marks(text_only(_without_symbol(c.cells())[0], c)) for c in columns]
    file_marks = {mark for proof in proofs for mark in proof}
    converted = []
    for column, proof in zip(columns, proofs, strict=True):
        name, typed = column.name, column.cells()
        levels, exact = categories.get(name), numbers.get(column.position, ())
        if any("'" in block for block in column.blocks):
            typed = [unescape(cell, levels or ()) for cell in typed]
        if levels and all(cell in levels for cell in typed if not is_missing(cell)):
            converted.append(_as_text(typed))
            continue
        cells, symbol = _without_symbol(typed) if levels is None else (typed, "")
        examples = " and ".join(f"{typed[row]!r} on line {lines[row]}" for row in proof.values())
        if len(proof) == 2:
            raise DataError(f"column {name!r} mixes decimal marks: {examples}. Correct one.")
        if decimal and proof and decimal not in proof:
            raise DataError(
                f"column {name!r} has {examples}, which --decimal {decimal!r} misreads."
            )
        marks = {decimal} if decimal else set(proof) or file_marks
        if exact and marks == {","} and not (decimal or proof):
            marks = {".", ","}
        if len(marks) != 1:
            # A point is a decimal point unless semicolons hint at a country that groups with it.
            doubtful = ",." if delimiter == ";" or marks else ","
            _refuse_ambiguous(name, text_only(cells, column), lines, doubtful)
        if exact and marks == {","} and _holds_numbers(cells):
            cells = [c.replace(".", ",") if row in exact else c for row, c in enumerate(cells)]
        values = _convert(cells, "," if marks == {","} else ".")
        if levels is not None:
            values = _keep_levels_apart(typed, values, levels)
        converted.append(np.array(from_percent(values)) if symbol == "%" else values)
    return converted


def refuse_totals(columns: Sequence[np.ndarray], lines: Sequence[int]) -> None:
    """Refuse a last row that is labelled as a total or a mean, and is that of the rows above."""
    labels = [c[-1] for c in columns if len(c) > 3 and c.dtype == object and c[-1] not in c[:-1]]
    if label := next((text for text in labels if _SUMMARY.fullmatch(str(text))), None):
        for values in (column for column in columns if column.dtype.kind in "if"):
            total, count = np.nansum(values[:-1]), len(values) - 1
            if (
                values[-1] != values[0]
                and np.isclose(values[-1], [total, total / count], 1e-3).any()
            ):
                raise DataError(f"line {lines[-1]} ({label!r}) sums up the rows above. Remove it.")


def _sample(cells: Sequence[str]) -> list[str]:
    """Some of the cells that are not missing, from all parts of a column."""
    step = len(cells) // 40 + 1
    sample = [cell for cell in cells[::step] if not is_missing(cell)]
    if len(sample) < 10 and step > 1:
        return _sample([cell for cell in cells if not is_missing(cell)])
    return sample


def _holds_numbers(cells: Sequence[str]) -> bool:
    sample = _sample(cells)
    return 2 * sum(map(is_number, sample)) > len(sample)


def _without_symbol(cells: list[str]) -> tuple[list[str], str]:
    """Take off a percent or currency sign that every value has. A fit reports any mixture."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    if is_number(first) or not is_quantity(first):
        return cells, ""
    parts = {cell: split_symbol(cell) for cell in set(cells) if not is_missing(cell)}
    if len({symbol for _, symbol in parts.values()}) > 1:
        return cells, ""
    return [parts[cell][0] if cell in parts else cell for cell in cells], parts[first][1]


def _prove_marks(cells: Sequence[str]) -> dict[str, int]:
    """For each decimal mark, the first row that is a number under that mark alone."""
    proof = {}
    if _holds_numbers(cells):
        joined = "".join(cells)
        for mark, other in (".,", ",."):
            rows = (
                row
                for row, cell in enumerate(cells if "," in joined or mark in joined else ())
                if NUMBERS[mark].fullmatch(cell) and not NUMBERS[other].fullmatch(cell)
            )
            if (row := next(rows, None)) is not None:
                proof[mark] = row
    return proof


def _refuse_ambiguous(name: str, cells: Sequence[str], lines: Sequence[int], marks: str) -> None:
    joined = "".join(cells)
    if not any(mark in joined for mark in marks) or not _holds_numbers(cells):
        return
    for cell, line in zip(cells, lines, strict=True):
        if any(mark in cell for mark in marks) and is_number(cell):
            raise DataError(
                f"{cell!r} in column {name!r} on line {line} may have a decimal mark or a "
                "thousands separator. Name the decimal mark with --decimal '.' or --decimal ','."
            )


def _convert(cells: list[str], mark: str) -> np.ndarray:
    if mark == "." and (plain := _plain_numbers(cells)) is not None:
        return plain
    if mark == "." and (fortran := with_exponents(cells)) != cells and _holds_numbers(fortran):
        cells = fortran
    if all(cell.lower() in ("true", "false") for cell in cells):
        return np.array([cell.lower() == "true" for cell in cells], dtype=bool)
    # Among words, "NA" and "None" are levels.
    if not any(map(is_number, _sample(cells))):
        return _as_text(cells)
    spelled = [respell(cell, mark) for cell in cells]
    numbers = _plain_numbers(["nan" if is_missing(cell) else cell for cell in spelled])
    if numbers is not None:
        return numbers
    # Numbers beside a stray word are respelled, so that the word is what a fit reports.
    return _as_text(spelled if _holds_numbers(cells) else cells)


def _keep_levels_apart(typed: list[str], values: np.ndarray, levels: Collection[str]) -> np.ndarray:
    """A column of categories stays as it was typed wherever a number would lose the difference."""
    if levels:
        pairs = zip(typed, values.tolist(), strict=True)
        return np.array([cell if cell in levels else value for cell, value in pairs], dtype=object)
    if values.dtype.kind not in "if":
        return values
    present = values == values
    if len({cell for cell in typed if not is_missing(cell)}) <= len(np.unique(values[present])):
        return values
    return np.where(present, _as_text(typed), np.array(None))


def _as_text(cells: Sequence[str]) -> np.ndarray:
    return np.array(cells if all(cells) else [cell or None for cell in cells], dtype=object)


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    # Python would read the label 1_2 as twelve.
    if "_" in "".join(cells):
        return None
    for kind in (int, float):
        try:
            return np.fromiter(map(kind, cells), kind, len(cells))
        except (ValueError, OverflowError):
            continue
    return None
