"""Warnings of results that can be fitted, but are probably not what the caller means."""

import re
from collections.abc import Callable

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.fill_values import fill_values
from bppr_jax.data.repeats import conflicts

# How the caller knows a training row.
RowName = Callable[[int], str]
MAX_ROWS, MAX_CASES = 10, 3


def warn_of_fill_values(Y: np.ndarray, names: tuple[str, ...], name: RowName, first: int) -> None:
    """Those in the rows from `first` on."""
    found = fill_values(Y)
    found[:first] = False
    cases = []
    for value in np.unique(Y[found]).tolist()[:MAX_ROWS]:
        rows, outputs = map(np.unique, np.nonzero(found & (value == Y)))
        where = f" of {listing((names[i] for i in outputs), MAX_CASES)}" * (len(names) > 1)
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
    """Those that involve a row from `first` on."""
    if found := [rows for rows in conflicts(codes, Y, noise_sd) if rows[-1] >= first]:
        cases = "; ".join(_rows(rows, name) for rows in found[:MAX_CASES])
        more = f"; and at {len(found) - MAX_CASES} more inputs" * (len(found) > MAX_CASES)
        warn(
            f"noise_sd says that there is no noise, but y differs at the same input in {cases}"
            f"{more}. The fit cannot go through them all, and its intervals there will be too "
            "narrow. Remove the wrong rows, add the input that tells them apart, or leave noise_sd "
            "out so that the noise is estimated."
        )


def warn_of_copies(originals: np.ndarray, counted_once: bool, name: RowName, first: int) -> None:
    """Those that involve a row from `first` on."""
    own = np.arange(len(originals))
    copies = np.flatnonzero(originals != own)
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
    """Such as "rows 3, 7 and 20"."""
    names = [name(row) for row in rows[:MAX_ROWS]]
    if len(names) == 1:
        return names[0]
    if all(re.fullmatch(r"\w+ \d+", each) for each in names):
        names = [names[0].replace(" ", "s "), *(each.split()[1] for each in names[1:])]
    names += [f"{len(rows) - MAX_ROWS} more"] * (len(rows) > MAX_ROWS)
    return f"{', '.join(names[:-1])} and {names[-1]}"
