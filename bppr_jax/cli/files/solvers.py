"""Rewrite the output of simulation codes as a plain table, in which each line keeps its number."""

import re
import warnings
from collections.abc import Sequence

from bppr_jax.data.errors import DataError

_SEARCHED_CHARS = 2**18
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed]?[-+]\d+|e\d+)?|[-+]?(?:nan|inf)"
# A line of nothing but numbers, brackets and delimiters.
_DATA_LINE = re.compile(rf"^[ \t(\[{{]*+(?:(?>{_NUMBER})(?:[ \t,;()\[\]{{}}]++|$))++$", re.M | re.I)
_SPACED_VECTOR = re.compile(r"[(\[{][ \t]*[-+.\d]\S*[ \t]+[-+.\d][^)\]}]*[)\]}]")  # (1 2 3)
_BRACKETED_LIST = re.compile(r"[ \t]*[(\[{]+[^,)\]}]*,.*[)\]}][,; \t]*")  # [1, 2, 3],
_VECTOR_OF_NAMES = re.compile(r"(?<![^\s#])\((\w+(?: \w+)+)\)")  # (u v w)
_VECTOR_ACROSS_CELLS = re.compile(r"\0[(\[{]+[-+.,\deE]+(?:\0[-+.,\deE]+)+[)\]}]+\0")
_PUNCTUATION_TO_SPACES = str.maketrans("()[]{};,", " " * 8)
_FLUENT_NAMES = re.compile(r'^\(("[^"\n]*"(?: "[^"\n]*")+)\)[ \t]*$', re.M)  # ("a" "b")
# Tecplot lists its names after VARIABLES =, and starts each block of data with ZONE.
_TECPLOT_VARIABLES = re.compile(r'^[ \t]*VARIABLES[ \t]*=(.*(?:\n[ \t]*".*)*)', re.M | re.I)
_TECPLOT_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,]+)""")
_TECPLOT_KEYWORD = re.compile(r"^[ \t]*(?:(?:ZONE|TEXT|\w*AUXDATA)\b|[A-Z]+[ \t]*=).*", re.M | re.I)
_NOT_A_TABLE = re.compile(r"\b(?:F|DATAPACKING|ZONETYPE) *= *(BLOCK|FE\w+)|\b(E|ELEMENTS) *=", re.I)


def remove_solver_notation(text: str) -> str:
    """Rewrite Tecplot's keywords, Fluent's list of names, and vectors in brackets."""
    first_data = _DATA_LINE.search(text, 0, _SEARCHED_CHARS)
    if not first_data:
        return text
    preamble = _FLUENT_NAMES.sub(r"\1", text[: first_data.start()])
    first_row, data = first_data[0], text[first_data.start() :]
    # If other text is left above the data, it is the header and the file is not Tecplot's.
    without_tecplot = _TECPLOT_KEYWORD.sub("", _TECPLOT_VARIABLES.sub("", preamble))
    if _TECPLOT_VARIABLES.search(preamble) and not _uncommented_lines(without_tecplot):
        delimiter = next((char for char in ",\t" if char in first_row.strip()), " ")
        return _rewrite_tecplot(text, delimiter)
    has_vector = _SPACED_VECTOR.search(first_row) and not re.search(r"[,;].", first_row.strip())
    if has_vector or _BRACKETED_LIST.fullmatch(first_row):
        return _flatten_vectors(preamble, first_row, data)
    return preamble + data


def refuse_split_vectors(cells: Sequence[str], line: int) -> None:
    """Refuse a row in which a vector was split into cells such as "(1" and "2)"."""
    if match := _VECTOR_ACROSS_CELLS.search("\0".join(["", *cells, ""])):
        vector = match[0].replace("\0", " ").strip()
        raise DataError(f"line {line} has numbers in brackets, {vector}. Remove the brackets.")


def _uncommented_lines(text: str) -> list[str]:
    lines = (line for line in text.split("\n") if line.strip())
    return [line for line in lines if not line.lstrip(" ").startswith(("#", "% "))]


def _rewrite_tecplot(text: str, delimiter: str) -> str:
    """Turn Tecplot's VARIABLES into a commented header, and blank its other keyword lines."""

    def as_header(variables: re.Match[str]) -> str:
        quoted = (f'"{"".join(groups)}"' for groups in _TECPLOT_NAME.findall(variables[1]))
        return "# " + delimiter.join(quoted) + "\n" * variables[0].count("\n")

    first, *later = _TECPLOT_VARIABLES.finditer(text)
    for variables in later:
        if _TECPLOT_NAME.findall(variables[1]) != _TECPLOT_NAME.findall(first[1]):
            line = text.count("\n", 0, variables.start()) + 1
            raise DataError(f"line {line} declares other variables. Split the file there.")
    text = _TECPLOT_VARIABLES.sub(as_header, text)
    num_zones = 0
    for keywords in _TECPLOT_KEYWORD.finditer(text):
        if setting := _NOT_A_TABLE.search(re.sub(r'"[^"]*"', "", keywords[0])):
            line = text.count("\n", 0, keywords.start()) + 1
            raise DataError(
                f"line {line} declares a Tecplot zone with {setting[0]!r}, whose lines are not the "
                "rows of a table. Write an ordered zone with DATAPACKING=POINT, or CSV."
            )
        if re.match(r"\s*ZONE\b", keywords[0], re.I):
            num_zones += 1
    if num_zones > 1:
        warnings.warn(f"The file's {num_zones} Tecplot zones are read as one table.", stacklevel=2)
    return _TECPLOT_KEYWORD.sub("", text)


def _flatten_vectors(preamble: str, first_row: str, data: str) -> str:
    """Give each component of a vector a column, unless the header has one name for the vector."""
    width = len(first_row.translate(_PUNCTUATION_TO_SPACES).split())

    def flatten_names(line: str) -> str:
        flat = _VECTOR_OF_NAMES.sub(r"\1", line).replace(",", " ")
        return flat if len(flat.lstrip("#% ").split()) == width else line

    def flatten_numbers(line: str) -> str:
        return line.translate(_PUNCTUATION_TO_SPACES) if _DATA_LINE.fullmatch(line) else line

    flat_preamble = "\n".join(map(flatten_names, preamble.split("\n")))
    header = (_uncommented_lines(flat_preamble) or [""])[-1]
    num_names = len(header.split())
    if header and num_names < width:
        if "\t" in header or num_names == 1:
            return preamble + data  # Each vector is one cell, and may be a label.
        line = preamble.count("\n") + 1
        raise DataError(
            f"line {line} has {width} numbers, some in brackets, under {num_names} names. "
            "Give a name to each number, or remove the names."
        )
    return flat_preamble + "\n".join(map(flatten_numbers, data.split("\n"))).replace("\t", " ")
