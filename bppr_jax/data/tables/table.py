"""The one view of the caller's data that the rest of the package reads."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.limits import MIN_ROWS, check_columns
from bppr_jax.data.tables.alignment import NO_LABELS, RowLabels
from bppr_jax.data.tables.columns import Column
from bppr_jax.data.tables.layout import Layout


@dataclass(frozen=True)
class Table:
    """Columns that are read on demand, so that an unused one can hold anything.

    Attributes:
        argument: The name of the argument that the data came in, for messages.
        names: The columns' names; for an array, the argument's letter and a number from 1.
        named: Whether the names are the caller's.
        is_vector: Whether the data had one dimension.
        column: Reads the column at a position.
        labels: What pandas or xarray knows the rows by.
        layout: The form of a response that had more than two dimensions.
    """

    argument: str
    names: tuple[str, ...]
    named: bool
    num_rows: int
    is_vector: bool
    column: Callable[[int], Column]
    labels: RowLabels = NO_LABELS
    layout: Layout | None = None

    def take(self, rows: np.ndarray) -> "Table":
        """Only the rows at these positions."""
        return replace(
            self, num_rows=len(rows), column=lambda i: self.column(i).take(rows), labels=NO_LABELS
        )

    def require_unique(self, names: Iterable[str]) -> None:
        """Refuse the table if one of `names` belongs to several columns."""
        counts = Counter(self.names)
        repeated = [name for name in dict.fromkeys(names) if counts[name] > 1]
        if repeated:
            raise DataError(
                f"{self.argument} has duplicate column names: {listing(repeated)}. "
                "Rename or drop the repeats."
            )

    def require_trainable(self) -> None:
        """Refuse a table that is too small or too wide to fit, or whose names are ambiguous."""
        if not self.names:
            raise DataError(
                f"{self.argument} has 0 feature(s) (shape=({self.num_rows}, 0)) while a minimum "
                "of 1 is required. Give it at least one column."
            )
        check_columns(len(self.names), self.argument)
        if self.num_rows < MIN_ROWS:
            raise DataError(
                f"{self.argument} has too few rows: {self.num_rows} sample(s), while a fit needs "
                f"at least {MIN_ROWS}. Give one row per observation."
            )
        self.require_unique(self.names)
