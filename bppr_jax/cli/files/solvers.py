"""The notations of solvers, rewritten as plain text in which each line keeps its number."""

import re
import warnings
from collections.abc import Sequence

from bppr_jax.data.errors import DataError

_HEAD = 2**18
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed]?[-+]\d+|e\d+)?|[-+]?(?:nan|inf)"
# A line of numbers and nothing else, but for brackets and delimiters.
_NUMBERS = re.compile(rf"^[ \t(\[{{]*+(?:(?>{_NUMBER})(?:[ \t,;()\[\]{{}}]++|$))++$", re.M | re.I)
_VECTOR = re.compile(r"[(\[{][ \t]*[-+.\d]\S*[ \t]+[-+.\d][^)\]}]*[)\]}]")
_LIST = re.compile(r"[ \t]*[(\[{]+[^,)\]}]*,.*[)\]}][,; \t]*")
_NAMED_VECTOR = re.compile(r"(?<![^\s#])\((\w+(?: \w+)+)\)")
_SPLIT_VECTOR = re.compile(r"\0[(\[{]+[-+.,\deE]+(?:\0[-+.,\deE]+)+[)\]}]+\0")
_NO_BRACKETS = str.maketrans("()[]{};", " " * 7)
_FLUENT_NAMES = re.compile(r'^\(("[^"\n]*"(?: "[^"\n]*")+)\)[ \t]*$', re.M)
_VARIABLES = re.compile(r'^[ \t]*VARIABLES[ \t]*=(.*(?:\n[ \t]*".*)*)', re.M | re.I)
_VARIABLE = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,]+)""")
_RECORD = re.compile(r"^[ \t]*(?:(?:ZONE|TEXT|\w*AUXDATA)\b|[A-Z]+[ \t]*=).*", re.M | re.I)
_NOT_POINTS = re.compile(r"\b(?:F|DATAPACKING|ZONETYPE) *= *(BLOCK|FE\w+)|\b(E|ELEMENTS) *=", re.I)


def plain_text(text: str) -> str:
    """Rewrite Tecplot's records, Fluent's list of names and vectors in brackets."""
    if not (first := _NUMBERS.search(text, 0, _HEAD)):
        return text
    above, data = _FLUENT_NAMES.sub(r"\1", text[: first.start()]), first[0]
    # Other words above the data would be names of its own.
    is_tecplot = _VARIABLES.search(above) and not _plain_lines(
        _RECORD.sub("", _VARIABLES.sub("", above))
    )
    if is_tecplot:
        return _from_tecplot(text, next((mark for mark in ",\t" if mark in data.strip()), " "))
    if _LIST.fullmatch(data) or (_VECTOR.search(data) and not re.search(r"[,;].", data.strip())):
        return _without_brackets(above, data, text[first.start() :])
    return text if len(above) == first.start() else above + text[first.start() :]


def refuse_split_vectors(cells: Sequence[str], line: int) -> None:
    """Refuse a row in which brackets that `plain_text` left would turn numbers into levels."""
    if match := _SPLIT_VECTOR.search("\0".join(["", *cells, ""])):
        vector = match[0].replace("\0", " ").strip()
        raise DataError(f"line {line} has numbers in brackets, {vector}. Remove the brackets.")


def _plain_lines(text: str) -> list[str]:
    lines = (line for line in text.split("\n") if line.strip())
    return [line for line in lines if not line.lstrip(" ").startswith(("#", "% "))]


def _from_tecplot(text: str, delimiter: str) -> str:
    zones = []

    def names(match: re.Match[str]) -> str:
        quoted = (f'"{"".join(parts)}"' for parts in _VARIABLE.findall(match[1]))
        return "# " + delimiter.join(quoted) + "\n" * match[0].count("\n")

    def record(match: re.Match[str]) -> str:
        if found := _NOT_POINTS.search(re.sub(r'"[^"]*"', "", match[0])):
            line = text.count("\n", 0, match.start()) + 1
            raise DataError(
                f"line {line} declares a Tecplot zone with {found[0]!r}, whose lines are not the "
                "rows of a table. Write an ordered zone with DATAPACKING=POINT, or CSV."
            )
        if re.match(r"\s*ZONE\b", match[0], re.I):
            zones.append(match.start())
        return ""

    if len(declared := list(_VARIABLES.finditer(text))) > 1:
        for match in declared:
            if _VARIABLE.findall(match[1]) != _VARIABLE.findall(declared[0][1]):
                line = text.count("\n", 0, match.start()) + 1
                raise DataError(f"line {line} declares other variables. Split the file there.")
    text = _VARIABLES.sub(names, text)
    plain = _RECORD.sub(record, text)
    if len(zones) > 1:
        warnings.warn(f"The file's {len(zones)} Tecplot zones are read as one table.", stacklevel=2)
    return plain


def _without_brackets(above: str, first: str, data: str) -> str:
    """Give each component of a vector a column, unless the header has one name for the vector."""

    def flat(line: str) -> str:
        return line.translate(_NO_BRACKETS).replace(",", " ")

    def header(line: str) -> str:
        names = _NAMED_VECTOR.sub(r"\1", line).replace(",", " ")
        return names if len(names.lstrip("#% ").split()) == count else line

    count = len(flat(first).split())
    lines = list(map(header, above.split("\n")))
    names = (_plain_lines("\n".join(lines)) or [""])[-1]
    if names and len(names.split()) < count:
        if "\t" in names or len(names.split()) == 1:
            return above + data  # each vector is a cell, and may be a level
        line = above.count("\n") + 1
        raise DataError(
            f"line {line} has {count} numbers, some in brackets, under {len(names.split())} "
            "names. Give a name to each number, or remove the names."
        )
    rows = (flat(line) if _NUMBERS.fullmatch(line) else line for line in data.split("\n"))
    return "\n".join(lines) + "\n".join(rows).replace("\t", " ")
