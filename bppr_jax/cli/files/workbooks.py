"""From an Excel workbook to the rows of one sheet, as text."""

import io
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from bppr_jax.cli.files.rows import Row
from bppr_jax.data.errors import DataError, listing

Sheets = dict[str, Iterable[Sequence[Any]]]


def sheet_rows(content: bytes, kind: str, sheet: str | None, decimal: str | None) -> list[Row]:
    """The rows that are not blank, all of one width. A formula gives its saved value."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            sheets = _open_xlsx(content) if kind == "xlsx" else _open_xls(content)
            rows = _choose({name: _rows(cells, decimal) for name, cells in sheets.items()}, sheet)
    except ImportError:
        raise DataError('reading Excel needs an extra: pip install "bppr_jax[excel]"') from None
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the libraries pass on whatever their parsers raise
        raise DataError(
            f"this is no Excel workbook, or is damaged or has a password ({error})."
        ) from None
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


def _open_xlsx(content: bytes) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _open_xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    readers = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def value(cell: Any) -> Any:
        return readers[cell.ctype](cell.value) if cell.ctype in readers else cell.value

    return {s.name: (list(map(value, row)) for row in s.get_rows()) for s in book.sheets()}


def _choose(sheets: dict[str, Iterator[Row]], name: str | None) -> list[Row]:
    names = list(sheets)
    if name is None:
        firsts = {name: row for name in names if (row := next(sheets[name], None))}
        if len(firsts) > 1:
            raise DataError(f"the workbook has the sheets {listing(firsts)}. Choose with --sheet.")
        return [row for name, first in firsts.items() for row in (first, *sheets[name])]
    if name not in sheets and name.isdecimal() and 1 <= int(name) <= len(names):
        name = names[int(name) - 1]
    if name not in sheets:
        raise DataError(f"there is no sheet {name!r} for --sheet. The sheets are {listing(names)}.")
    return list(sheets[name])


def _rows(sheet: Iterable[Sequence[Any]], decimal: str | None) -> Iterator[Row]:
    for line, values in enumerate(sheet, start=1):
        cells = [_spell(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells, "#" if cells[0].startswith("#") else "|")


def _spell(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    text = "" if value is None else str(value)
    return unicodedata.normalize("NFC", text.replace("\0", "").strip())
