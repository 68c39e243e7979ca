"""The apostrophe that keeps a spreadsheet from running text as a formula, put on and taken off."""

import re
from collections.abc import Collection

from bppr_jax.data.spelling import is_number

_FORMULA = re.compile(r"'*(?:\t|\s*[-=+@])")
# Signs alone, or a sign before words or an amount, can neither call anything nor refer to a cell.
_HARMLESS = re.compile(r"[-+][-+/]*|[-+][\d.]*(?:[^\W\d]|[ %°])+")


def escape(text: str) -> str:
    """Text as it is safe in a spreadsheet. Most is unchanged, and so is a level such as -ve."""
    return "'" + text if _is_formula(text) and not _HARMLESS.fullmatch(text) else text


def unescape(text: str, known: Collection[str]) -> str:
    """Undo `escape`, unless the apostrophe is part of a `known` value, or is one of a pair."""
    if not text.startswith("'") or text in known or not _is_formula(text[1:]):
        return text
    is_quoted = text.endswith("'") and text.count("'") == 2 and text[1:] not in known
    return text if is_quoted else text[1:]


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not is_number(text.lstrip("'"))
