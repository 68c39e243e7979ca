"""Rows of totals or averages, which spreadsheets add below the rows that were measured.

An *experiment* is a row that was really measured. A *plain* label is nothing but a word such as
"total" or "mean".
"""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, warn

# Short words such as "min" have other meanings, so they count only as the whole label.
_SUMMARY_LABEL = re.compile(
    r"\b((sub)?totals?|sums?|means?|averages?|avg|median|std|stdev|overall"
    r"|summe|gesamt|mittelwert|durchschnitt|somme|moyenne|suma|promedio)\b"
    r"|^\W*(sd|min(imum)?|max(imum)?|all)\W*$",
    re.IGNORECASE,
)
# These labels mark a summary even if the numbers are not those of the other rows.
_PLAIN_LABEL = re.compile(r"\W*((grand |sub-?)?totals?|sum|mean|average|avg)\W*", re.IGNORECASE)
# The relative tolerances allow for rounding. Without a label, the numbers are the only evidence.
LABELLED_TOLERANCE, UNLABELLED_TOLERANCE = 5e-3, 1e-4
# With fewer other rows, a row without a plain label could be their sum or their mean by design.
LEAST_OTHER_ROWS = 3


def check_summary_rows(
    values: np.ndarray,
    label_columns: Sequence[Iterable[Any]],
    row_name: Callable[[int], str],
    unlabelled: bool = True,
) -> None:
    """Refuse a row that summarises the others, and warn of one that may.

    A row is refused if both its label and its numbers say so. Either alone gives a warning.

    Args:
        values: The measurements (row, column), with NaN where there is none.
        label_columns: Columns that may hold the rows' labels.
        row_name: How messages refer to a row.
        unlabelled: Whether to judge the last row by its numbers alone, too.
    """
    labels = {
        row: str(label)
        for column in label_columns
        for row, label in enumerate(column)
        if _SUMMARY_LABEL.search(str(label).replace("_", " "))
    }
    measured = np.delete(values, list(labels), axis=0)
    for row, label in labels.items():
        # A real experiment can be labelled "average", between a low one and a high one.
        is_at_an_end = row == 0 or all(later in labels for later in range(row, len(values)))
        is_plain = bool(_PLAIN_LABEL.fullmatch(label))
        # The rows above it are tried too, since some of them may have such a word by chance.
        for others in (measured, values[:row]):
            if _summarises(values[row], others, is_plain, only_sums=not is_at_an_end):
                raise DataError(
                    f"{row_name(row)} ({label!r}) sums up the other rows, and is no experiment. "
                    "Remove it."
                )
    last = len(values) - 1
    # A total is never an experiment, while an average between other rows may be.
    suspects = [
        row
        for row, label in labels.items()
        if _PLAIN_LABEL.fullmatch(label) and (row == last or "total" in label.lower())
    ]
    if suspects and len(measured) > 1:
        warn(
            f"{row_name(suspects[0])} is labelled {labels[suspects[0]]!r}, but counts as an "
            "experiment. Remove it if it sums up other rows."
        )
    elif unlabelled and (statistic := _statistic_in_last_row(values)):
        warn(
            f"{row_name(last)} is the {statistic} of the rows above it, but counts as an "
            "experiment. Remove it if it was not measured."
        )


def _summarises(
    row: np.ndarray, others: np.ndarray, plainly_labelled: bool, only_sums: bool
) -> bool:
    """Whether a labelled row holds a statistic of the others.

    Under a plain label one column is enough, since a row may total some columns and average others.
    """
    present = ~np.isnan(row)
    if len(others) < (2 if plainly_labelled else LEAST_OTHER_ROWS) or not present.any():
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a column may have no values
        spread = np.nanstd(others, axis=0, ddof=1)
        statistics = [np.nansum(others, axis=0)]
        if not only_sums:
            statistics.append(np.nanmean(others, axis=0))
        if not (only_sums or plainly_labelled):
            statistics += [f(others, axis=0) for f in (np.nanmedian, np.nanmin, np.nanmax)]
            statistics.append(spread)
    tolerance = LABELLED_TOLERANCE * np.abs(row)
    if not plainly_labelled:
        tolerance = np.minimum(tolerance, 0.05 * spread)
    matches = (np.abs(np.array(statistics) - row) <= tolerance).any(axis=0)[present]
    return bool(matches.any() if plainly_labelled else matches.all())


def _statistic_in_last_row(values: np.ndarray) -> str:
    """Return "total" or "average" if every column that varies ends in that, and otherwise ""."""
    values = values[:, ~np.isnan(values).any(axis=0)]
    if len(values) <= LEAST_OTHER_ROWS:
        return ""
    values = values[:, np.ptp(values[:-1], axis=0) > 0]
    others, last = values[:-1], values[-1]
    if last.size == 1 and float(f"{last[0]:.3g}") == last[0]:
        return ""  # one round number can agree by chance
    tolerance = np.minimum(UNLABELLED_TOLERANCE * np.abs(last), 1e-3 * np.ptp(others, axis=0))
    for name, statistic in (("total", others.sum(axis=0)), ("average", others.mean(axis=0))):
        if last.size and np.all(np.abs(statistic - last) <= tolerance):
            return name
    return ""
