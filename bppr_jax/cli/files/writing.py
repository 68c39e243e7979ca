"""Write results as CSV."""

import csv
import os
import re
from typing import IO, TYPE_CHECKING, Any

from bppr_jax.cli.files.escaping import escape
from bppr_jax.cli.files.rows import COMMENT_MARKER

if TYPE_CHECKING:
    import pandas as pd

# Without quotes, such text would be read back as a comment, a delimiter or a vector.
_NEEDS_QUOTES = re.compile(rf"^\s*(?:{COMMENT_MARKER.pattern}|[(\[{{])|\s#|[;|\t]")


def write_csv(frame: "pd.DataFrame", path_or_stream: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 CSV without the index, in which no text can run as a spreadsheet formula."""
    safe = frame.copy()
    safe.columns = [_escape_cell(str(name)) for name in frame.columns]
    texts = set(safe.columns)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":  # not booleans, numbers or times
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_escape_cell))
            texts.update(map(str, safe.iloc[:, position]))
    needs_quotes = any(map(_NEEDS_QUOTES.search, texts))
    quoting = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    safe.to_csv(path_or_stream, index=False, lineterminator="\n", quoting=quoting)


def _escape_cell(value: Any) -> Any:
    """Make a cell of text safe to write. Any other value is returned as it is."""
    if not isinstance(value, str):
        return value
    # Python's writer leaves a lone carriage return unquoted, and it would start a new row.
    return escape(value.replace("\r\n", "\n").replace("\r", "\n"))
