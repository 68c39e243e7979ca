"""One input: what training learns about it, and how its values become codes.

A *feature* is one input as the user gave it. Its *code* is a number as it is, or a category's level
index. It has columns in the *design matrix*, which holds standardised numbers and 0/1 dummies. A
*warp* is a log or an asinh that replaces plain standardisation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from bppr_jax.data.design_matrix import LevelCodes
from bppr_jax.data.errors import DataError
from bppr_jax.data.levels import (
    declared_levels,
    find_levels,
    level_indices,
    missing_rows,
)
from bppr_jax.data.scaling import center_and_scale
from bppr_jax.data.tables import Column
from bppr_jax.data.tables.labels import in_single_precision
from bppr_jax.data.warps import Log, Warp


class Term(NamedTuple):
    """One column of the design matrix.

    Attributes:
        level: The code at which an indicator is 1, and 0 if the column is no indicator. It is -1
            for the dummy that marks missing values.
        if_missing, if_unseen: Its value where the input is missing, or is a level without data.
        warp: If there is one, it takes the place of `center` and `scale`.
    """

    name: str
    is_dummy: bool
    center: float = 0.0
    scale: float = 1.0
    level: int = 0
    if_missing: float = 0.0
    if_unseen: float = 0.0
    warp: Warp | Log | None = None


@dataclass(frozen=True)
class Feature:
    """One input as the user knows it.

    Attributes:
        levels: The sorted levels of a category, the first being the baseline. A constant
            category has one, and numeric features have none.
        center, scale: The training mean and standard deviation of a numeric feature.
        lower, upper: The training range of a feature that was given as numbers.
        columns: The feature's columns in the design matrix.
        interpolates: The feature held just two numbers. It is a dummy, but other numbers are
            accepted and mapped linearly, with `lower` at 0 and `upper` at 1.
        unseen: The levels that a categorical dtype declared and no training row had. Their codes
            follow those of `levels`.
        order: For an ordered category, the positions of `levels` from the lowest to the highest.
        num_missing: The number of training rows in which the value was imputed. If there were
            any, the last of `columns` is a dummy that marks them.
        shares: What a category's dummies hold where nothing is known of the level: their
            training means. It is empty if that cannot happen.
        warp: The fields of a numeric feature's `Warp`, if it has one.
        logarithmic: Whether `warp` holds the fields of a `Log` instead.
    """

    name: str
    kind: Literal["numeric", "categorical", "constant"]
    levels: tuple[Any, ...] = ()
    center: float = 0.0
    scale: float = 1.0
    lower: float = 0.0
    upper: float = 0.0
    columns: tuple[int, ...] = ()
    interpolates: bool = False
    unseen: tuple[Any, ...] = ()
    order: tuple[int, ...] = ()
    num_missing: int = 0
    shares: tuple[float, ...] = ()
    warp: tuple[float, ...] = ()
    logarithmic: bool = False

    @property
    def known_levels(self) -> tuple[Any, ...]:
        """The levels that new rows may have, by code."""
        return self.levels + self.unseen

    @property
    def terms(self) -> list["Term"]:
        """What each of the feature's design columns holds."""
        warp = (Log if self.logarithmic else Warp)(*self.warp) if self.warp else None
        terms = []
        if self.kind == "numeric":
            terms.append(Term(self.name, False, self.center, self.scale, warp=warp))
        for code, level in enumerate(self.levels[1:], start=1):
            term = Term(f"{self.name}={level}", True, level=0 if self.interpolates else code)
            share = self.shares[code - 1] if self.shares else 0.0
            # If a dummy marks the missing values, the levels' dummies can all be zero there.
            if_missing = 0.0 if self.num_missing else share
            terms.append(term._replace(if_unseen=share, if_missing=if_missing))
        if self.num_missing:
            terms.append(Term(f"{self.name} is missing", True, level=-1, if_missing=1.0))
        return terms

    def read(self, column: Column, impute: bool) -> np.ndarray:
        """Return the codes of a column. With `impute`, a missing value is NaN and not an error."""
        if impute:
            blank, words = column.blanks()
            blank[[row for row, word in words.items() if word not in self.known_levels]] = True
            codes = np.full(len(blank), np.nan)
            codes[~blank] = self.read(column.take(np.flatnonzero(~blank)), False)
            return codes
        if self.levels and not self.interpolates:
            return level_indices(column, self.known_levels)
        values = column.numbers("The column held numbers in training, so correct the value.")
        return self.level_codes(values, np, np.nan)

    @property
    def level_codes(self) -> LevelCodes:
        """The function that turns this input's numbers into codes."""
        if self.interpolates:
            return LevelCodes(np.zeros(0), np.zeros(0), self.lower, self.upper)
        numbers = self.level_numbers if self.levels else np.zeros(0)
        return LevelCodes(numbers, np.array(list(map(in_single_precision, numbers))), 0.0, 1.0)

    def values(self, codes: np.ndarray) -> Any:
        """Return what codes stand for: numbers, or a pandas `Categorical`."""
        import pandas as pd

        if self.interpolates:
            return (1 - codes) * self.lower + codes * self.upper
        if not self.levels:
            return codes
        index, levels = np.nan_to_num(codes, nan=-1).astype(int), list(self.known_levels)
        values = pd.Categorical.from_codes(index, levels)
        if self.order and not self.unseen:
            return values.reorder_categories([levels[i] for i in self.order], ordered=True)
        return values

    @property
    def level_numbers(self) -> np.ndarray:
        """What stands for each level in a numeric array: the level, or for text its code."""
        if isinstance(self.levels[0], str):
            return np.arange(len(self.known_levels), dtype=float)
        return np.array([np.nan if isinstance(v, str) else v for v in self.known_levels], float)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON holds exactly."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Feature":
        """The inverse of `to_dict`."""
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**values)


def fit_feature(
    name: str, column: Column, start: int, *, listed: bool, in_frame: bool, impute: bool
) -> tuple[Feature, np.ndarray]:
    """Learn a feature whose design columns begin at `start`, and return it with its codes.

    `listed` says that the caller named the column as categorical, and `in_frame` that it came with
    a name from a frame or a mapping.
    """
    codes = np.full(len(column.values), np.nan)
    rows: Any = np.flatnonzero(~missing_rows(column, listed=listed)) if impute else slice(None)
    present = column.take(rows) if impute else column
    if not len(present.values):
        raise DataError(f"{column.label} has only missing values. Drop the column.")
    levels = find_levels(present, listed=listed, in_frame=in_frame)
    feature = _category(name, present, levels) if levels else _numeric_feature(name, present)
    codes[rows] = feature.read(present, False)
    feature = replace(feature, num_missing=len(codes) - len(present.values))
    if feature.levels and (impute or feature.unseen):
        shares = np.bincount(codes[rows].astype(int))[1:] / len(present.values)
        feature = replace(feature, shares=tuple(shares.tolist()))
    return replace(feature, columns=tuple(range(start, start + len(feature.terms)))), codes


def _category(name: str, column: Column, levels: tuple[Any, ...]) -> Feature:
    """Describe a column of categories, with the unused levels and the order that it declares."""
    declared, positions = declared_levels(column, levels), {v: i for i, v in enumerate(levels)}
    order = tuple(positions[level] for level in declared if level in positions)
    return Feature(
        name,
        "categorical" if len(levels) > 1 else "constant",
        levels,
        unseen=tuple(level for level in declared if level not in positions),
        order=order if column.is_ordered and len(order) == len(levels) else (),
    )


def _numeric_feature(name: str, column: Column) -> Feature:
    """Describe a column of numbers. With two distinct values it is a dummy, with one a constant."""
    values = column.numbers("Correct the value, or name the column as categorical.")
    center, scale = map(float, center_and_scale(values))
    lower, upper = float(values.min()), float(values.max())
    if scale == 0:
        return Feature(name, "constant", (), center, 1.0, lower, upper)
    if np.all((values == lower) | (values == upper)):
        levels = tuple(int(v) if v.is_integer() and abs(v) < 2**53 else v for v in (lower, upper))
        return Feature(name, "categorical", levels, 0.0, 1.0, lower, upper, interpolates=True)
    return Feature(name, "numeric", (), center, scale, lower, upper)
