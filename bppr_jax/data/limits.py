"""The sizes beyond which data is refused, before it can exhaust time or memory."""

from bppr_jax.data.errors import DataError

MIN_ROWS = 5
MAX_COLUMNS = 100_000
MAX_LEVELS = 1000
MAX_MAGNITUDE = 1e300
MAX_LINE_BYTES = 10_000_000
MAX_UNPACKED_BYTES = 500_000_000


def check_columns(count: int, subject: str) -> None:
    """Refuse a table, or a line of one, that is too wide."""
    if count > MAX_COLUMNS:
        raise DataError(
            f"{subject} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Give one row for "
            "each observation, and only the columns that the model needs."
        )
