"""Results as CSV."""

import os
from typing import IO, TYPE_CHECKING, Any

from bppr_jax.data.spelling import is_number

if TYPE_CHECKING:
    import pandas as pd


def write_csv(frame: "pd.DataFrame", path_or_stream: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 CSV without the index, in which no text can run as a spreadsheet formula."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_disarm))
    safe.columns = [_disarm(str(name)) for name in frame.columns]
    safe.to_csv(path_or_stream, index=False, lineterminator="\n")


def _disarm(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Python's writer leaves a lone carriage return unquoted, and it would start a new row.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    is_formula = text.startswith("\t") or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_formula and not is_number(text) else text
