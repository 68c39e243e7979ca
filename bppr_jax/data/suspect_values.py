"""Warnings about values of y that can be fitted, but are probably not what the caller means.

`first` is the position of the first new row, so that an updated fit does not warn again of its old
rows. *Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

import re
from collections.abc import Callable

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.fill_values import fill_values
from bppr_jax.data.repeats import conflicts

# From a training row's position to the words by which a message refers to it.
RowName = Callable[[int], str]
MAX_ROWS, MAX_CASES = 10, 3


def warn_of_fill_values(Y: np.ndarray, names: tuple[str, ...], name: RowName, first: int) -> None:
    """Warn of stand-ins for a missing result, such as -9999, in the rows of Y from `first` on."""
    is_fill = fill_values(Y)
    is_fill[:first] = False
    cases = []
    for value in np.unique(Y[is_fill]).tolist()[:MAX_ROWS]:
        rows, outputs = map(np.unique, np.nonzero(is_fill & (value == Y)))
        where = f" of {listing((names[i] for i in outputs), MAX_CASES)}" if len(names) > 1 else ""
        digits = 10 if value.is_integer() and abs(value) < 1e10 else 7
        cases.append(f"{value:.{digits}g} in {_rows(rows, name)}{where}")
    if cases:
        warn(
            f"y has {'; '.join(cases)}, far from its other values. That looks like a fill value, "
            "but is fitted as a result. If it stands for a missing result, replace it with NaN "
            'and fit with missing="drop".'
        )


def warn_of_conflicts(
    codes: np.ndarray, Y: np.ndarray, noise_sd: np.ndarray, name: RowName, first: int
) -> None:
    """Warn of noise-free rows with equal inputs but different y, if one is from `first` on."""
    if conflicting := [rows for rows in conflicts(codes, Y, noise_sd) if rows[-1] >= first]:
        cases = "; ".join(_rows(rows, name) for rows in conflicting[:MAX_CASES])
        num_unnamed = len(conflicting) - MAX_CASES
        more = f"; and at {num_unnamed} more inputs" if num_unnamed > 0 else ""
        warn(
            f"noise_sd says that there is no noise, but y differs at the same input in {cases}"
            f"{more}. The fit cannot go through them all, and its intervals there will be too "
            "narrow. Remove the wrong rows, add the input that tells them apart, or leave noise_sd "
            "out so that the noise is estimated."
        )


def warn_of_copies(originals: np.ndarray, counted_once: bool, name: RowName, first: int) -> None:
    """Warn of rows that repeat another in X and y, if either is from `first` on.

    `originals` gives, for each row, the one that stands for all its copies.
    """
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    if len(new := copies[np.maximum(copies, originals[copies]) >= first]):
        example = _rows(np.flatnonzero(originals == originals[new[0]]), name)
        effect = (
            "They count once, since copies would pass for proof that there is no noise"
            if counted_once
            else "They pass for proof that there is no noise, so intervals may be far too narrow"
        )
        warn(
            f"{len(copies)} row(s) copy another in both X and y, such as {example}. {effect}. "
            "Remove the copies or, if y truly has no noise, say so with noise_sd=0."
        )


def _rows(rows: np.ndarray, name: RowName) -> str:
    """Name some rows for a message, as in "rows 3, 7 and 20"."""
    names = [name(row) for row in rows[:MAX_ROWS]]
    if len(names) == 1:
        return names[0]
    if all(re.fullmatch(r"\w+ \d+", text) for text in names):
        names = [names[0].replace(" ", "s "), *(text.split()[1] for text in names[1:])]
    if len(rows) > MAX_ROWS:
        names.append(f"{len(rows) - MAX_ROWS} more")
    return f"{', '.join(names[:-1])} and {names[-1]}"
