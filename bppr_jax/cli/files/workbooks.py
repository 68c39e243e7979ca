"""Open an Excel workbook, choose one of its sheets, and read that sheet's values."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from bppr_jax.cli.files.rows import Row
from bppr_jax.cli.files.sheets import UNCALCULATED, MergedArea, SheetRow, sheet_rows
from bppr_jax.data.errors import DataError, listing

# An .xlsx file is a zip archive of XML parts. Real ones compress far less than this.
_MAX_COMPRESSION_RATIO = 100
_SMALL_PART_BYTES = 5_000_000


class Sheet(NamedTuple):
    """A sheet that has not been read yet. Its merged areas are known once its rows have been."""

    rows: Iterator[SheetRow]
    merged: list[MergedArea]
    is_hidden: bool


def workbook_rows(content: bytes, file_format: str, sheet: str | None) -> list[Row]:
    """Return the rows of a sheet that are not blank. A formula gives its saved value."""
    try:
        # The libraries warn of styles and extensions, which do not matter here.
        with warnings.catch_warnings(action="ignore"):
            sheets = _open_xlsx(content) if file_format == "xlsx" else _open_xls(content)
            chosen = _only_sheet(sheets) if sheet is None else _named_sheet(sheets, sheet)
            return sheet_rows(chosen.rows, chosen.merged) if chosen else []
    except ImportError:
        raise DataError('reading Excel needs an extra: pip install "bppr_jax[excel]"') from None
    except (DataError, MemoryError):
        raise
    except Exception as error:  # The libraries pass on whatever their parsers raise.
        raise DataError(
            f"this is not an Excel workbook, or it is damaged or has a password ({error})."
        ) from None


def _open_xlsx(content: bytes) -> dict[str, Sheet]:
    """Return the sheets of an .xlsx workbook by name."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for part in archive.infolist():
            max_size = max(_SMALL_PART_BYTES, _MAX_COMPRESSION_RATIO * part.compress_size)
            if part.file_size > max_size and part.filename.endswith((".xml", ".rels")):
                raise DataError(
                    f"this workbook's {part.filename} unpacks to more than "
                    f"{_MAX_COMPRESSION_RATIO} times its size. Save the table as CSV."
                )
        recalculates = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        merged: list[MergedArea] = []
        rows = _xlsx_rows(sheet, merged, bool(recalculates))
        sheets[sheet.title] = Sheet(rows, merged, sheet.sheet_state != "visible")
    return sheets


def _xlsx_rows(sheet: Any, merged: list[MergedArea], recalculates: bool) -> Iterator[SheetRow]:
    """Yield the rows of an .xlsx sheet, and then add its merged areas to `merged`.

    `recalculates` says whether the workbook asks to be calculated when it is opened.
    """
    # The public reader pads each row, and shows neither merged areas nor a formula with its value.
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    zero_formulas: list[SheetRow] = []

    class FormulaAwareParser(WorkSheetParser):
        has_nonzero_formula = False

        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                if cell["value"] is None and element.get("t") != "str":
                    cell["value"] = UNCALCULATED
                elif cell["value"] == 0 and cell["value"] is not False:
                    zero_formulas.append((cell["row"], {cell["column"] - 1: UNCALCULATED}))
                else:
                    self.has_nonzero_formula = True
            return cell

    book = sheet.parent
    with sheet._get_source() as source:
        parser = FormulaAwareParser(
            source,
            sheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=getattr(book, "_timedelta_formats", ()),
        )
        for line, cells in parser.parse():
            if values := _not_blank((cell["column"] - 1, cell["value"]) for cell in cells):
                yield line, values
    # XlsxWriter saves 0 for every formula and asks for a recalculation. Such zeros are no values.
    if recalculates and not parser.has_nonzero_formula:
        yield from zero_formulas
    for area in parser.merged_cells.mergeCell if parser.merged_cells else ():
        lines = range(area.min_row, area.max_row + 1)
        merged.append(MergedArea(lines, columns=range(area.min_col - 1, area.max_col)))


def _open_xls(content: bytes) -> dict[str, Sheet]:
    """Return the sheets of an .xls workbook by name."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )
    converters = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def value_of(cell: Any) -> Any:
        return converters[cell.ctype](cell.value) if cell.ctype in converters else cell.value

    def rows_of(sheet: Any) -> Iterator[SheetRow]:
        for line, cells in enumerate(sheet.get_rows(), start=1):
            if values := _not_blank(enumerate(map(value_of, cells))):
                yield line, values

    sheets = {}
    for sheet in book.sheets():
        merged = [
            MergedArea(range(top + 1, bottom + 1), range(left, right))
            for top, bottom, left, right in sheet.merged_cells
        ]
        sheets[sheet.name] = Sheet(rows_of(sheet), merged, is_hidden=bool(sheet.visibility))
    return sheets


def _not_blank(cells: Iterable[tuple[int, Any]]) -> dict[int, Any]:
    """Return the values that are not blank, from pairs of a column's position and a value."""
    return {column: value for column, value in cells if value is not None and str(value).strip()}


def _only_sheet(sheets: dict[str, Sheet]) -> Sheet | None:
    """Return the one sheet that has content. A hidden sheet counts only if no visible one has."""
    filled = {}
    for name, sheet in sheets.items():
        if first_row := next(sheet.rows, None):
            filled[name] = sheet._replace(rows=chain([first_row], sheet.rows))
    choices = {name: sheet for name, sheet in filled.items() if not sheet.is_hidden} or filled
    if len(choices) > 1:
        raise DataError(f"the workbook has the sheets {listing(choices)}. Choose with --sheet.")
    return next(iter(choices.values()), None)


def _named_sheet(sheets: dict[str, Sheet], name: str) -> Sheet:
    """Return the sheet that --sheet gives, by its name or by its number from 1."""
    if name in sheets:
        return sheets[name]
    if name.isdecimal() and 1 <= int(name) <= len(sheets):
        return list(sheets.values())[int(name) - 1]
    raise DataError(f"there is no sheet {name!r} for --sheet. The sheets are {listing(sheets)}.")
