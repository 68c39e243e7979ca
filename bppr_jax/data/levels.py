"""Which columns hold categories, what their levels are, and which level a new value is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from bppr_jax.data import spelling
from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.limits import MAX_LEVELS, check_levels
from bppr_jax.data.tables import Column
from bppr_jax.data.tables.labels import in_single_precision

_JUDGED_VALUES = 5000
_FEW_LEVELS = 20
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([T ].*)?"
    r"|(19|20)\d\d-(0[1-9]|1[0-2])|\d\d?:\d\d:\d\d(\.\d+)?"
)


def find_levels(column: Column, *, listed: bool, in_frame: bool) -> tuple[Any, ...] | None:
    """The sorted levels of a column of categories, or None if it is to be read as numbers.

    Args:
        listed: The caller named the column in `categorical=`, so it holds categories.
        in_frame: The column has its own dtype, so any text in it is there by the caller's choice.
    """
    values = column.read()
    is_text = values.dtype == object
    if not (listed or column.is_category or is_text or values.dtype == bool):
        return None
    counts = Counter(values.tolist())
    if is_text and not (listed or column.is_category):
        if _holds_numbers(counts, in_frame):
            return None
        _refuse_other_text(column, values, counts)
    check_levels(counts, column.label)
    if not listed and _looks_like_identifier(counts):
        raise DataError(
            f"{column.label} looks like an identifier: its {len(values)} rows hold "
            f"{len(counts)} different values, such as {listing(counts, 3)}. Drop the column, "
            "convert it to plain numbers, or name it as categorical if these are categories."
        )
    levels = sorted(counts)
    if is_text and not listed:
        _warn_of_respellings(column, levels)
    if values.dtype.kind == "f" and all(level.is_integer() for level in levels):
        return tuple(int(level) for level in levels)
    return tuple(levels)


def missing_rows(column: Column, *, listed: bool) -> np.ndarray:
    """Return which training rows have no value. "NA" is a level, except among numbers."""
    blank, words = column.blanks()
    if words and not (listed or column.is_category):
        others = ~blank
        others[list(words)] = False
        values = column.take(np.flatnonzero(others)).read()
        if values.dtype != object or _holds_numbers(Counter(values.tolist()), False):
            return ~others
    return blank


def declared_levels(column: Column, levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the levels that a categorical dtype declares, in order, spelled as `levels` are."""
    if column.declared is None or len(column.declared) > MAX_LEVELS:
        return ()
    source = Column(column.label, column.declared)
    try:
        declared = source.take(np.flatnonzero(~source.blanks()[0])).read().tolist()
    except DataError:  # a level that no row has is no reason to refuse the column
        return ()
    # Beside a declared word, the numbers that the rows hold have become text.
    spelled = {key: level for level in levels for key in (str(level), level)}
    return tuple(dict.fromkeys(spelled.get(level, level) for level in declared))


def warn_of_running_number(column: Column, name: str, values: np.ndarray) -> None:
    """Warn of whole numbers that count the rows, or that all differ and have an ID's name."""
    if len(values) < 8 or np.any(values != np.round(values)):
        return
    is_named = re.search(r"(?i:(^|[\W_])(id|index))$|[a-z]I[Dd]$", name)
    is_id = is_named and len(np.unique(values)) == len(values)
    if is_id or name.startswith("Unnamed: 0") or np.all(np.diff(values) == 1):
        warn(
            f"{column.label} looks like a row number or an identifier, and is used as an input. "
            "Drop the column if it is not one."
        )


def level_indices(column: Column, levels: tuple[Any, ...]) -> np.ndarray:
    """The position of each value among `levels`. A value that is none of them is an error."""
    values = column.read().tolist()
    distinct = dict.fromkeys(values)
    indices = dict(zip(distinct, match_levels(distinct, levels), strict=True))
    for value, index in indices.items():
        if index is None:
            raise DataError(
                f"{column.label} has the level {value!r} in {column.row(values.index(value))}, "
                f"which was not seen in training. The known levels are {listing(levels)}. Use one "
                "of them, or fit again with rows of the new level."
            )
    return np.array([indices[value] for value in values], dtype=np.float64)


def match_levels(values: Iterable[Any], levels: tuple[Any, ...]) -> list[int | None]:
    """The position of each value among `levels`, or None."""
    exact = {level: index for index, level in enumerate(levels)}
    keys = [_loose_key(level) for level in levels]
    counts = Counter(keys)
    loose = {key: index for index, key in enumerate(keys) if counts[key] == 1}
    return [exact.get(value, loose.get(_loose_key(value))) for value in values]


def _refuse_other_text(column: Column, values: np.ndarray, counts: Counter[str]) -> None:
    """Refuse text that is neither numbers nor categories."""
    judged = list(islice(counts, _JUDGED_VALUES))
    if all(_DATE.fullmatch(text) for text in judged):
        column.refuse_dates(0)
    if error := next(filter(spelling.is_spreadsheet_error, judged), None):
        column.refuse_text(error, values.tolist().index(error), "")
    if all(map(spelling.is_bound, judged)):
        warn(
            f"{column.label} holds only bounds, such as {judged[0]!r} in {column.row(0)}, which "
            "count as levels. Give numbers, or name the column as categorical to confirm this."
        )


def _loose_key(value: Any) -> Any:
    """Return a key that survives a change of type, so that "1", 1 and 1.0 are one level."""
    if not isinstance(value, str):
        return in_single_precision(value)
    number = spelling.parse_number(value)
    if number is None:
        # A CSV file guards text that looks like a formula with an apostrophe.
        plain = value[1:] if value[:2] in ("'=", "'+", "'-", "'@") else value
        return {"true": 1, "false": 0}.get(value.lower(), plain)
    return int(value) if value.isdecimal() else in_single_precision(number)


def _warn_of_respellings(column: Column, levels: list[str]) -> None:
    """Warn of two levels that differ only in case, spacing or a final full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if seen.setdefault(key, level) != level:
            warn(
                f"{column.label} has both {seen[key]!r} and {level!r}, which count as different "
                "levels. Spell them alike, or name the column as categorical if they do differ."
            )
            return


def _looks_like_identifier(counts: Counter[Any]) -> bool:
    """Whether the values all differ, or are many and number over half of the rows."""
    return len(counts) == counts.total() or len(counts) > max(_FEW_LEVELS, counts.total() / 2)


def _holds_numbers(counts: Counter[str], in_frame: bool) -> bool:
    """Whether text stands for numbers, perhaps with stray words that reading it will report."""
    counts = Counter(dict(islice(counts.items(), _JUDGED_VALUES)))
    words = {
        text: count
        for text, count in counts.items()
        if spelling.parse_number(text) is None and not spelling.split_symbol(text)[1]
    }
    numbers = [text for text in counts if text not in words]
    are_codes = len(numbers) <= _FEW_LEVELS and all(text.isdecimal() for text in numbers)
    if not words:
        return not (in_frame and are_codes and len(counts) <= counts.total() / 2)
    stand_ins = (spelling.is_missing, spelling.is_bound, spelling.is_spreadsheet_error)
    if numbers and all(any(test(word) for test in stand_ins) for word in words):
        return True
    # In a scale such as 0, 1, 2, "3+" the word is as much a level as the numbers are.
    if are_codes and min(words.values()) > max(1, counts.total() / 20):
        return False
    return sum(words.values()) < counts.total() / 2 or len(numbers) > max(_FEW_LEVELS, len(words))
