"""From an Excel workbook to the values in one of its sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from bppr_jax.cli.files.rows import Row
from bppr_jax.cli.files.sheets import UNCALCULATED, Area, Values, sheet_rows
from bppr_jax.data.errors import DataError, listing

# Rows and cells carry their numbers, so a real workbook is packed far less tightly than this.
_RATIO = 100
_SMALL_PART = 5_000_000


class Sheet(NamedTuple):
    """A sheet, whose merged areas are known once its rows have been read."""

    rows: Iterator[Values]
    merged: list[Area]
    is_hidden: bool


def workbook_rows(content: bytes, kind: str, sheet: str | None) -> list[Row]:
    """The rows that are not blank, all of one width. A formula gives its saved value."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            chosen = _choose(_open_xlsx(content) if kind == "xlsx" else _open_xls(content), sheet)
            return sheet_rows(chosen.rows, chosen.merged) if chosen else []
    except ImportError:
        raise DataError('reading Excel needs an extra: pip install "bppr_jax[excel]"') from None
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the libraries pass on whatever their parsers raise
        raise DataError(
            f"this is no Excel workbook, or is damaged or has a password ({error})."
        ) from None


def _open_xlsx(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for part in archive.infolist():
            is_swollen = part.file_size > max(_SMALL_PART, _RATIO * part.compress_size)
            if is_swollen and part.filename.endswith((".xml", ".rels")):
                raise DataError(
                    f"this workbook's {part.filename} unpacks to more than {_RATIO} times its "
                    "size. Save the table as CSV."
                )
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        merged: list[Area] = []
        rows = _xlsx_rows(sheet, merged, bool(is_stale))
        sheets[sheet.title] = Sheet(rows, merged, sheet.sheet_state != "visible")
    return sheets


def _xlsx_rows(sheet: Any, merged: list[Area], is_stale: bool) -> Iterator[Values]:
    # The public reader pads each row, and shows neither merged areas nor a formula with its value.
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    zeros: list[tuple[int, int]] = []

    class Parser(WorkSheetParser):
        has_results = False

        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                if cell["value"] is None and element.get("t") != "str":
                    cell["value"] = UNCALCULATED
                elif cell["value"] == 0 and cell["value"] is not False:
                    zeros.append((cell["row"], cell["column"] - 1))
                else:
                    self.has_results = True
            return cell

    book = sheet.parent
    with sheet._get_source() as source:
        parser = Parser(
            source,
            sheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=getattr(book, "_timedelta_formats", ()),
        )
        for line, cells in parser.parse():
            if values := _present((cell["column"] - 1, cell["value"]) for cell in cells):
                yield line, values
    # XlsxWriter saves 0 for every formula, and asks that the workbook be calculated when opened.
    if is_stale and not parser.has_results:
        yield from ((line, {position: UNCALCULATED}) for line, position in zeros)
    for area in parser.merged_cells.mergeCell if parser.merged_cells else ():
        merged.append(
            (range(area.min_row, area.max_row + 1), range(area.min_col - 1, area.max_col))
        )


def _open_xls(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )
    readers = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def rows(sheet: Any) -> Iterator[Values]:
        for line, row in enumerate(sheet.get_rows(), start=1):
            cells = (readers[c.ctype](c.value) if c.ctype in readers else c.value for c in row)
            if values := _present(enumerate(cells)):
                yield line, values

    def merged(sheet: Any) -> list[Area]:
        return [(range(a + 1, b + 1), range(c, d)) for a, b, c, d in sheet.merged_cells]

    return {s.name: Sheet(rows(s), merged(s), bool(s.visibility)) for s in book.sheets()}


def _present(cells: Iterable[tuple[int, Any]]) -> dict[int, Any]:
    return {
        position: value
        for position, value in cells
        if value is not None and (not isinstance(value, str) or value.strip())
    }


def _choose(sheets: dict[str, Sheet], name: str | None) -> Sheet | None:
    names = list(sheets)
    if name is None:
        filled = {
            title: sheet._replace(rows=chain([first], sheet.rows))
            for title, sheet in sheets.items()
            if (first := next(sheet.rows, None))
        }
        filled = {title: sheet for title, sheet in filled.items() if not sheet.is_hidden} or filled
        if len(filled) > 1:
            raise DataError(f"the workbook has the sheets {listing(filled)}. Choose with --sheet.")
        return next(iter(filled.values()), None)
    if name not in sheets and name.isdecimal() and 1 <= int(name) <= len(names):
        name = names[int(name) - 1]
    if name not in sheets:
        raise DataError(f"there is no sheet {name!r} for --sheet. The sheets are {listing(names)}.")
    return sheets[name]
