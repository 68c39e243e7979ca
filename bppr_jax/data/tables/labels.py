"""Matching the labels of new data to the names of a fit's inputs or outputs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing
from bppr_jax.data.spelling import parse_number

_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ t]00:00:00(\.0+)?(?![\d.+-])")
# The names that libraries give to columns that have none, by their prefix and their first number.
_NUMBERINGS = (("", 0), ("column_", 0), ("column_", 1), ("x", 0), ("x", 1), ("y", 0), ("y", 1))


def match_labels(
    names: Sequence[str],
    labels: Sequence[str],
    argument: str,
    kind: str = "output",
    *,
    allow_subset: bool = False,
) -> list[int | None] | None:
    """Return the position among `labels` of every name, or None to pair them by position.

    Labels match if they are equal. If every label is needed, they may also differ from the names
    in case, in spacing or in how a number is written. Pairing is by position only if one side is
    merely numbered, and no label contradicts that.

    Args:
        names: The fit's names.
        labels: Those of the new data, which the caller passed as `argument`.
        kind: What the names are of, for messages.
        allow_subset: Some names may have no label. Their position is then None.

    Raises:
        DataError: The labels differ from the names.
    """
    positions = _exact_positions(names, labels)
    if None not in positions:
        _refuse_repeats(names, labels, argument)
        return positions
    complete = len(labels) == len(names)
    if complete or not is_numbering(labels):
        loose = _loose_positions(names, labels, positions)
    else:
        loose = positions
    if sum(position is not None for position in loose) == len(labels) and (
        complete or allow_subset
    ):
        return loose
    if is_numbering(names) or is_numbering(labels):
        in_place = all(position in (None, place) for place, position in enumerate(positions))
        unrelated = all(position is None for position in positions)
        both_numbered = is_numbering(names) and is_numbering(labels)
        if unrelated or (complete and (in_place or both_numbered)):
            return None
    _refuse_repeats(names, labels, argument)
    absent = [name for name, position in zip(names, loose, strict=True) if position is None]
    matched = set(loose)
    unmatched = [label for position, label in enumerate(labels) if position not in matched]
    has = f"has {listing(unmatched, 6)} and " if unmatched else ""
    raise DataError(
        f"{argument} {has}lacks the {kind}(s) {listing(absent, 6)}, so its labels differ from "
        "those in training. Correct them, or pass a plain array to pair them by position."
    )


def is_numbering(labels: Sequence[str]) -> bool:
    """Whether labels only count the columns, as pandas's default index and our own names do."""
    return any(
        all(label == f"{prefix}{number}" for number, label in enumerate(labels, first))
        for prefix, first in _NUMBERINGS
    )


def label_key(label: str) -> tuple[Any, ...]:
    """Reduce a label to what stays when its case, spacing or number format changes."""
    text = _MIDNIGHT.sub("", unicodedata.normalize("NFKC", label).casefold())
    words = re.split(r"[\s=]+", text.strip())
    numbers = map(parse_number, words)
    return tuple(
        word if number is None else in_single_precision(number)
        for word, number in zip(words, numbers, strict=True)
    )


def in_single_precision(number: float) -> float:
    """Round a fraction to float32. Whole numbers may be codes, and stay exact."""
    limits = np.finfo(np.float32)
    if float(number).is_integer() or not limits.tiny.item() <= abs(number) <= limits.max.item():
        return number
    return float(np.float32(number))


def _exact_positions(names: Sequence[str], labels: Sequence[str]) -> list[int | None]:
    positions = {label: position for position, label in enumerate(labels)}
    return [positions.get(name) for name in names]


def _loose_positions(
    names: Sequence[str], labels: Sequence[str], exact: list[int | None]
) -> list[int | None]:
    """Complete the `exact` matches by `label_key`, where only one name and one label share it."""
    name_keys, label_keys = list(map(label_key, names)), list(map(label_key, labels))
    name_counts, label_counts = Counter(name_keys), Counter(label_keys)
    unambiguous = {
        key: position
        for position, key in enumerate(label_keys)
        if name_counts[key] == label_counts[key] == 1
    }
    return [unambiguous.get(key, position) for key, position in zip(name_keys, exact, strict=True)]


def _refuse_repeats(names: Sequence[str], labels: Sequence[str], argument: str) -> None:
    counts = Counter(labels)
    if repeated := [name for name in names if counts[name] > 1]:
        raise DataError(
            f"{argument} has duplicate column names: {listing(repeated)}. "
            "Rename or drop the repeats."
        )
