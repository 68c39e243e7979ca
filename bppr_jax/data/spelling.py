"""What a piece of text stands for: a number, an amount, a bound, a unit or no value at all."""

import re
from collections.abc import Iterable

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", "?", "-", "--", "."}
)


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '’\u00a0\u202f]\d{{3}})+)"
    # Fortran writes D for the exponent, always with a sign.
    exponent = r"(?:[eE][-+−]?\d+|[dD][-+]\d+)?"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){exponent}")


# By decimal mark.
NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_COMMON = {"−": "-", "d": "e", "D": "e"} | dict.fromkeys(" '’\u00a0\u202f", "")
_TO_PLAIN = {
    ".": str.maketrans(_COMMON | {",": ""}),
    ",": str.maketrans(_COMMON | {".": "", ",": "."}),
}
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_CURRENCY = r"[A-Z]{0,2}[$£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?|zł|Kč"
_AMOUNTS = (
    re.compile(rf"(?P<sign>[-+−]?)(?P<symbol>{_CURRENCY}|%)\s?(?P<number>.+)"),
    re.compile(rf"(?P<sign>)(?P<number>.+?)\s?(?P<symbol>{_CURRENCY}|%)"),
)
_BOUND = re.compile(r"(?:[<>]=?|[≤≥])\s*(.+)")
# Besides the English ones, those of German, French and Spanish spreadsheets.
_SPREADSHEET_ERROR = re.compile(
    r"#[¡¿]?(?:DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|NOM"
    r"|VALOR)[!?]|#NV|#N/D|Err:\d{3}"
)
_UNIT = re.compile(
    r"[\[(]\D.*[\])]|(?![nN]/[dD]$)(?:[^\d<>]*|\D.*|1|10)[/^%°²³µμΩ$€£·].*|[-=_]{3,}"
    r"|(?:[pnumcdhkMGT]?(?:m|g|s|N|Pa|J|W|Wh|V|A|K|Hz|L|l|mol|M|bar|eV|rad|S|T|F|Nm|cal|B)-?\d?"
    r"|(?i:h|hr|d|t|C|min|sec|yr|in|ft|mi|lbs?|lbf|oz|psi|atm|rpm|pp[mb]|mph|kph|dB|pH|mmHg|pct"
    r"|deg ?[CFK]?|usd|eur|gbp|percent|kelvin|celsius|none|unitless|dimensionless|a\.u\."
    r"|(?:unit|count|second|minute|hour|day|week|month|year|degree|(?:kilo)?gram|met(?:er|re)"
    r"|newton|pascal|joule|volt|amp|watt|ohm|lit(?:er|re)|mile|pound|dollar|euro)s?"
    r"|feet|inches))"
)


def is_missing(text: str) -> bool:
    """Whether text would stand for a missing value among numbers."""
    return text.lower() in MISSING_WORDS


def is_number(text: str) -> bool:
    """Whether text is a number under either decimal mark."""
    return bool(NUMBERS["."].fullmatch(text) or NUMBERS[","].fullmatch(text))


def is_quantity(text: str) -> bool:
    """Whether text is a number, perhaps with a percent or currency sign."""
    return is_number(text) or bool(split_symbol(text)[1])


def is_bound(text: str) -> bool:
    """Whether text is a censored value, such as <0.05."""
    return bool((match := _BOUND.fullmatch(text)) and is_quantity(match[1]))


def is_spreadsheet_error(text: str) -> bool:
    """Whether text is what a spreadsheet shows for a formula that failed."""
    return bool(_SPREADSHEET_ERROR.fullmatch(text))


def is_unit(text: str) -> bool:
    """Whether text looks like a unit of measurement, or like a rule under a heading."""
    is_other = is_missing(text) or is_quantity(text) or is_spreadsheet_error(text)
    return not is_other and bool(_UNIT.fullmatch(text))


def parse_number(text: str) -> float | None:
    """Return the number that `text` spells in Python's notation, or None."""
    return float(text) if _PLAIN.fullmatch(text) else None


def respell(text: str, mark: str) -> str:
    """Rewrite a number with this decimal `mark` in Python's notation. Other text is unchanged."""
    return text.translate(_TO_PLAIN[mark]) if NUMBERS[mark].fullmatch(text) else text


def split_symbol(text: str) -> tuple[str, str]:
    """Split an amount into its number and its percent or currency sign. Other text has no sign."""
    # Accountants put a negative amount in brackets.
    is_debit = text.startswith("(") and text.endswith(")")
    for pattern in _AMOUNTS:
        if match := pattern.fullmatch(text[1:-1] if is_debit else text):
            number = ("-" if is_debit else "") + match["sign"] + match["number"]
            if is_number(number):
                return number, match["symbol"]
    return text, ""


def from_percent(numbers: Iterable[float]) -> list[float]:
    """Divide by 100 with a single rounding, so that 1.1% is the same float as 0.011."""
    parts = (repr(float(number)).partition("e") for number in numbers)
    return [
        float(digits if digits[-1].isalpha() else f"{digits}e{int(power or 0) - 2}")
        for digits, _, power in parts
    ]
