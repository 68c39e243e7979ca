"""Add and remove the apostrophe that keeps a spreadsheet from running text as a formula."""

import re
from collections.abc import Collection

from bppr_jax.data.spelling import is_number

_FORMULA = re.compile(r"'*(?:\t|\s*[-=+@])")
# Text such as +/-, -ve or -20C can neither call a function nor refer to a cell.
_HARMLESS = re.compile(r"[-+][-+/]*|[-+][\d.]*(?:[^\W\d]|[ %°])+")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _is_formula(text) and not _HARMLESS.fullmatch(text) else text


def unescape(text: str, known: Collection[str]) -> str:
    """Undo `escape`, unless the apostrophe belongs to a `known` value or opens a quotation."""
    if not text.startswith("'") or text in known or not _is_formula(text[1:]):
        return text
    is_quoted = text.endswith("'") and text.count("'") == 2 and text[1:] not in known
    return text if is_quoted else text[1:]


def _is_formula(text: str) -> bool:
    """Whether text starts as a formula does, after any apostrophes, and is not just a number."""
    return bool(_FORMULA.match(text)) and not is_number(text.lstrip("'"))
