"""The sizes beyond which data is refused, before it can exhaust time or memory."""

from collections.abc import Collection
from itertools import islice

from bppr_jax.data.errors import DataError, listing

MIN_ROWS = 5
MAX_COLUMNS = 100_000
MAX_LEVELS = 1000
MAX_MAGNITUDE = 1e300
MAX_LINE_BYTES = 10_000_000
MAX_UNPACKED_BYTES = 500_000_000
# bzip2 unpacks several times more slowly than the others.
MAX_BZIP2_BYTES = 250_000_000


def check_columns(count: int, subject: str) -> None:
    """Refuse a table, or a line of one, that is too wide."""
    if count > MAX_COLUMNS:
        raise DataError(
            f"{subject} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Give one row for "
            "each observation, and only the columns that the model needs."
        )


def check_levels(levels: Collection[object], subject: str) -> None:
    """Refuse a column of too many categories."""
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{subject} has {len(levels)} levels, such as {listing(islice(levels, 3))}, and the "
            f"limit is {MAX_LEVELS}. Drop the column if it is an identifier or a date, or merge "
            "its rare levels."
        )
