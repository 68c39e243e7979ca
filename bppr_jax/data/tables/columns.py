"""The values of one column, checked and reduced to numbers or to text."""

import datetime
import decimal
import numbers
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from bppr_jax.data import spelling
from bppr_jax.data.errors import DataError, DataTypeError
from bppr_jax.data.limits import MAX_MAGNITUDE

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """One column as the caller gave it.

    Attributes:
        label: How messages refer to the column, such as "X column 'age'".
        values: A vector of any dtype. It may be the caller's memory, so it is only read.
        missing: The rows that the caller's library marks as missing.
        is_category: Whether the column has a categorical dtype.
        index: The row labels of a pandas or xarray object.
        declared: The levels that a categorical dtype declares, whether or not a row has them.
        is_ordered: Whether the declared levels are in a meaningful order.
        origins: Where the rows stood in the caller's data, if some have been left out.
    """

    label: str
    values: np.ndarray
    missing: np.ndarray | None = None
    is_category: bool = False
    index: Any = None
    declared: np.ndarray | None = None
    is_ordered: bool = False
    origins: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Column":
        """Return the rows at these positions. Messages still number them as the caller does."""
        return replace(
            self,
            values=self.values[rows],
            missing=None if self.missing is None else self.missing[rows],
            origins=rows if self.origins is None else self.origins[rows],
        )

    def blanks(self) -> tuple[np.ndarray, dict[int, str]]:
        """Return which rows have no value, and the text of those that have a word such as "NA"."""
        blank = np.zeros(len(self.values), bool) if self.missing is None else self.missing.copy()
        if self.values.dtype.kind == "f":
            blank |= np.isnan(self.values)
        if self.values.dtype.kind not in "OUST":
            return blank, {}
        rows = np.flatnonzero(~blank)
        items = self.take(rows)._items()
        blank[rows] = [item == "" or item != item for item in items]
        texts = ((int(r), item) for r, item in zip(rows, items, strict=True) if type(item) is str)
        return blank, {row: text for row, text in texts if text and spelling.is_missing(text)}

    def row(self, position: int | np.integer) -> str:
        """Return the words by which a message refers to a row."""
        if self.origins is not None:
            position = self.origins[position]
        if self.index is not None and self.index.name == "line":
            return f"line {self.index[position]}"
        if self.index is not None and str(self.index[position]) != str(position):
            return f"row {position} (index {self.index[position]})"
        return f"row {position}"

    def read(self) -> np.ndarray:
        """The values: finite numbers or booleans, or else an object array of trimmed text."""
        values, kind = self.values, self.values.dtype.kind
        if len(values) == 0:
            return np.empty(0)
        if kind in "mM":
            self.refuse_dates(0)
        if kind == "c":
            self._refuse_complex()
        if self.missing is not None:
            self._refuse_missing(self.missing)
        if kind not in "biuf":
            values = self._read_objects()
        return self._finite(values) if values.dtype.kind == "f" else values

    def numbers(self, remedy: str) -> np.ndarray:
        """The values as finite float64. `remedy` ends the message if one is not a number."""
        values = self.read()
        if values.dtype != object:
            return values.astype(np.float64)
        parsed = [spelling.parse_number(text) for text in values]
        if None in parsed:
            self._refuse_missing(np.array([spelling.is_missing(text) for text in values]), True)
            return self._finite(self._read_amounts(values.tolist(), remedy))
        return self._finite(np.array(parsed, dtype=np.float64))

    def refuse_text(self, text: str, row: int, remedy: str) -> NoReturn:
        """Raise the error for text in the place of a number."""
        if spelling.is_spreadsheet_error(text):
            cause = "which is a spreadsheet's error. Correct the formula, or empty the cell."
        elif spelling.is_bound(text):
            cause = f"which is a censored value: a bound, where a number is needed. {remedy}"
        else:
            cause = f"where a number is needed. {remedy}"
        raise DataError(f"{self.label} has {text!r} in {self.row(row)}, {cause}")

    def refuse_dates(self, row: int) -> NoReturn:
        """Raise the error for a column of dates, times or durations."""
        raise DataTypeError(
            f"{self.label} holds dates or times ({self.values[row]} in {self.row(row)}). "
            "Convert them to numbers, such as days since a start date, or drop the column."
        )

    def _read_amounts(self, texts: list[str], remedy: str) -> np.ndarray:
        """Read text that holds percentages, or amounts of one currency."""
        parts = {}
        for text in dict.fromkeys(texts):
            parts[text] = number, symbol = spelling.split_symbol(text)
            if not symbol and spelling.parse_number(number) is None:
                self.refuse_text(text, texts.index(text), remedy)
        symbol = parts[texts[0]][1]
        if other := next((text for text in parts if parts[text][1] != symbol), None):
            raise DataError(
                f"{self.label} mixes units: it has {texts[0]!r} in {self.row(0)} and {other!r} in "
                f"{self.row(texts.index(other))}. Write every value in the same way."
            )
        digits = [number for number, _ in parts.values()]
        marks = [m for m in ".," if all(map(spelling.NUMBERS[m].fullmatch, digits))]
        comma = next((text for text in parts if "," in text), "")
        # Dollars, pounds and yen are written with commas between thousands.
        if not marks or (comma and len(marks) == 2 and symbol[-1] not in "$£¥"):
            raise DataError(
                f"{self.label} has {comma!r} in {self.row(texts.index(comma))}, whose comma may be "
                "a decimal mark or a thousands separator. Convert the column to plain numbers."
            )
        values = [float(spelling.respell(number, marks[0])) for number in digits]
        if symbol == "%":
            values = spelling.from_percent(values)
        by_text = dict(zip(parts, values, strict=True))
        return np.array([by_text[text] for text in texts])

    def _items(self) -> list[Any]:
        """Return the values as Python numbers and trimmed text."""
        items = self.values.tolist()
        if set(map(type, items)) == {str} and "".join(items).isascii():
            return list(map(str.strip, items))
        return [self._read_item(row, item) for row, item in enumerate(items)]

    def _read_objects(self) -> np.ndarray:
        """Return a column of objects as text if any value is text, and otherwise as numbers."""
        items = self._items()
        if set(map(type, items)) == {str} and all(items):
            return np.array(items, dtype=object)
        self._refuse_missing(np.array([item == "" or item != item for item in items]))
        if any(isinstance(item, str) for item in items):
            return np.array([str(item) for item in items], dtype=object)
        values = np.array(items)
        return values.astype(np.float64) if values.dtype == object else values

    def _read_item(self, row: int, item: Any) -> str | float:
        """Return one value as text or a number, with NaN for a missing one, or refuse it."""
        if isinstance(item, str):
            # An accent can be stored with its letter or after it.
            return unicodedata.normalize("NFC", item.strip())
        if isinstance(item, bytes):
            return item.decode(errors="backslashreplace").strip()
        if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
            return np.nan
        if type(item).__name__ in ("Interval", "Period"):
            return str(item)
        if isinstance(item, _TIMES):
            self.refuse_dates(row)
        if isinstance(item, bool | np.bool_):
            return bool(item)
        if isinstance(item, numbers.Integral):
            return int(item)
        if isinstance(item, numbers.Real | decimal.Decimal):
            return float(item)
        if isinstance(item, numbers.Complex):
            self._refuse_complex()
        if getattr(item, "shape", None) == ():
            return self._read_item(row, item.item())
        raise DataTypeError(
            f"{self.label} has a value of type {type(item).__name__} in {self.row(row)}, but each "
            "value of the argument must be a string or a real number. Convert or drop the column."
        )

    def _finite(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.float64)
        self._refuse_missing(np.isnan(values))
        huge = np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)
        if huge.size:
            raise DataError(
                f"{self.label} has an infinite or too large value ({values[huge[0]]}) in "
                f"{self.row(huge[0])}. Replace the value or drop the row."
            )
        return values

    def _refuse_missing(self, missing: np.ndarray, quote: bool = False) -> None:
        rows = np.flatnonzero(missing)
        if rows.size:
            shown = repr(str(self.values[rows[0]])) if quote else "NaN"
            others = f" and {rows.size - 1} more" if rows.size > 1 else ""
            raise DataError(
                f"{self.label} has a missing value ({shown}) in {self.row(rows[0])}{others}. "
                'Fill in the missing values, or fit with missing="drop" to leave out training '
                'rows that have them, or with missing="impute" to have inputs filled in.'
            )

    def _refuse_complex(self) -> NoReturn:
        raise DataTypeError(
            f"Complex data not supported: {self.label} holds complex numbers. "
            "Give the real and imaginary parts as two columns."
        )
