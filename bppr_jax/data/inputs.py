"""From the user's inputs to the design matrix.

Data passes through two forms. *Codes* have one column per feature: numbers in the user's units,
and categories as level indices. The *design* has standardised numbers and 0/1 dummies. A
value that is to be imputed is NaN among the codes, and is filled in only in the design.

A *feature* is one input as the user gave it, and a *term* describes one design column. The *space*
holds the distributions that the user declared for the inputs. A *warp* is a log or an asinh that
replaces an input's plain standardisation.
"""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bppr_jax.data.design_matrix import DesignColumns
from bppr_jax.data.errors import DataError, DataTypeError, listing
from bppr_jax.data.features import Feature, Term, fit_feature
from bppr_jax.data.levels import warn_of_running_number
from bppr_jax.data.limits import MAX_MAGNITUDE
from bppr_jax.data.space import JointDistribution
from bppr_jax.data.tables import Table, as_new_rows, as_table
from bppr_jax.data.tables.labels import is_numbering, label_key, match_labels
from bppr_jax.data.warps import fit_log, fit_warp, is_even_in_log


@dataclass(frozen=True)
class InputEncoding:
    """What training learnt about the inputs, and so how to read new ones.

    Attributes:
        named: Whether the training columns had names, by which new frames are then matched.
        imputes: Whether a missing value is filled in, and not refused.
        num_dropped: The number of training rows that were left out for their missing values.
        space: What the caller said of the inputs, under their names. It may be empty.
    """

    features: tuple[Feature, ...]
    named: bool
    imputes: bool = False
    num_dropped: int = 0
    space: JointDistribution = JointDistribution()  # noqa: RUF009 (it is frozen)

    @property
    def names(self) -> tuple[str, ...]:
        """The features' names."""
        return tuple(feature.name for feature in self.features)

    @property
    def text_levels(self) -> dict[str, set[str]]:
        """The known levels of each category of text, by name."""
        with_text = (f for f in self.features if f.levels and isinstance(f.levels[0], str))
        return {feature.name: set(feature.known_levels) for feature in with_text}

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """What each design column holds."""
        return tuple(term for feature in self.features for term in feature.terms)

    @cached_property
    def column_feature(self) -> np.ndarray:
        """The position of the feature that each design column comes from."""
        return np.array([i for i, f in enumerate(self.features) for _ in f.columns], np.int32)

    @property
    def is_dummy(self) -> np.ndarray:
        """Whether each design column is a dummy."""
        return np.array([term.is_dummy for term in self.terms], bool)

    @property
    def column_names(self) -> tuple[str, ...]:
        """A name for each design column, such as "age" or "colour=red"."""
        return tuple(term.name for term in self.terms)

    def index(self, name_or_position: str | int) -> int:
        """The position of a feature. An integer is a position from 0, never a label."""
        return input_position(self.names, name_or_position)

    def codes(self, X: Any) -> np.ndarray:
        """Check new inputs and return their codes, of shape (rows, features)."""
        plain = type(X) is np.ndarray and X.dtype == float and X.shape[1:] == self._plain_shape
        if plain and np.abs(X).max(initial=0) <= MAX_MAGNITUDE:
            return X.copy()
        table = as_new_rows(X, self.names)
        codes = np.empty((table.num_rows, len(self.features)))
        for index, position in enumerate(self.locate(table)):
            codes[:, index] = self.features[index].read(table.column(position), self.imputes)
        return codes

    @cached_property
    def _plain_shape(self) -> tuple[int] | None:
        """A row's shape if every input is a number, so that values are codes; otherwise None."""
        return None if any(feature.levels for feature in self.features) else (len(self.features),)

    @cached_property
    def design_columns(self) -> DesignColumns:
        """The function that turns codes into the design."""
        terms = self.terms
        first_unseen = np.array([len(f.levels) if f.unseen else np.inf for f in self.features])
        if_missing = np.array([term.if_missing for term in terms], float)
        return DesignColumns(
            input_of_column=self.column_feature.astype(np.int64),
            center=np.array([term.center for term in terms], float),
            scale=np.array([term.scale for term in terms], float),
            warps=tuple((column, term.warp) for column, term in enumerate(terms) if term.warp),
            level=np.array([term.level for term in terms], float),
            first_unseen=first_unseen[self.column_feature],
            if_unseen=np.array([term.if_unseen for term in terms], float),
            if_missing=if_missing if self.imputes else None,
        )

    def codes_from_numbers(self, x: Any, xp: Any = np) -> Any:
        """The codes of a numeric array (..., features), by arithmetic that JAX can trace.

        A category with numeric levels is given by its value, and any other by its level index.
        A value that is no level gives a code that is not finite, since traced code cannot raise.
        """
        x = self._as_floats(x, xp)
        if not any(feature.levels for feature in self.features):
            return x
        unknown = np.inf if self.imputes else np.nan
        codes = [f.level_codes(x[..., i], xp, unknown) for i, f in enumerate(self.features)]
        return xp.stack(codes, axis=-1)

    def design(self, codes: Any, xp: Any = np) -> Any:
        """The design (..., p) for codes (..., features), by arithmetic that JAX can trace."""
        return self.design_columns(self._as_floats(codes, xp), xp)

    def logged(self, codes: np.ndarray, by_design: bool) -> "InputEncoding":
        """Return this encoding with a log for the space's log-uniform or lognormal inputs.

        With `by_design`, an input also gets one if its training values are evenly spread in their
        log.
        """
        features = list(self.features)
        for place, (feature, column) in enumerate(zip(self.features, codes.T, strict=True)):
            if feature.kind != "numeric" or feature.warp or feature.upper <= 0:
                continue
            if (marginal := self.space.get(feature.name)) and marginal.logarithmic:
                log = fit_log(column, marginal.bounded().ends[0])
            elif by_design and is_even_in_log(column):
                log = fit_log(column)
            else:
                continue
            features[place] = replace(feature, warp=tuple(log), logarithmic=True)
        return replace(self, features=tuple(features))

    def warped(self, codes: np.ndarray) -> "InputEncoding":
        """Return this encoding with a warp for each input that has a long tail and no log scale."""
        features = (
            replace(f, warp=tuple(fit_warp(column) or ()))
            if f.kind == "numeric" and not f.warp
            else f
            for f, column in zip(self.features, codes.T, strict=True)
        )
        return replace(self, features=tuple(features))

    def encode(self, X: Any) -> np.ndarray:
        """Check new inputs and return their design matrix, of shape (rows, p)."""
        return self.design(self.codes(X))

    def to_frame(self, codes: np.ndarray) -> Any:
        """Turn codes back into a pandas frame, in the user's names, units and levels."""
        import pandas as pd

        columns = zip(self.features, codes.T, strict=True)
        return pd.DataFrame({feature.name: feature.values(column) for feature, column in columns})

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON holds exactly."""
        return {
            "features": [feature.to_dict() for feature in self.features],
            "named": self.named,
            "imputes": self.imputes,
            "num_dropped": self.num_dropped,
            "space": self.space.to_list(),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "InputEncoding":
        """The inverse of `to_dict`."""
        features = tuple(map(Feature.from_dict, stored["features"]))
        space = JointDistribution.from_list(stored.get("space", []))
        return cls(**{**stored, "features": features, "space": space})

    def _as_floats(self, x: Any, xp: Any) -> Any:
        x = xp.asarray(x)
        if x.shape[-1:] != (len(self.features),):
            raise DataError(
                f"The inputs have shape {x.shape}, but the last axis must hold the model's "
                f"{len(self.features)} features: {listing(self.names)}."
            )
        return x.astype(float)

    def locate(self, table: Table) -> list[int]:
        """Return the position in `table` of each feature: by name if possible, or else in order."""
        positions = {name: position for position, name in enumerate(table.names)}
        absent = [name for name in self.names if name not in positions]
        if table.named and not absent:
            table.require_unique(self.names)
            return [positions[name] for name in self.names]
        if table.named and self.named:
            raise DataError(
                f"X is missing the column(s) {listing(absent)}, which the model was trained on; "
                f"it has {listing(table.names)}. Add or rename them."
            )
        if table.named and self._shares_labels(table):
            matched: Any = match_labels(self.names, table.names, "X", "input")
            if matched is not None:
                return matched
        if len(table.names) != len(self.names):
            raise DataError(
                f"X has {len(table.names)} features, but the model is expecting {len(self.names)} "
                f"features as input. Give the columns {listing(self.names)}, in that order."
            )
        return list(range(len(self.names)))

    def _shares_labels(self, table: Table) -> bool:
        """Whether a frame has the names that a space, or the default, gave an array's columns."""
        shared = set(map(label_key, self.names)) & set(map(label_key, table.names))
        return len(shared) == len(self.names) if is_numbering(self.names) else bool(shared)


def fit_inputs(
    X: Any, categorical: Any = None, impute: bool = False
) -> tuple[InputEncoding, np.ndarray]:
    """Check the training inputs, and return their encoding and codes.

    Args:
        X: An array or frame with one row per observation. A vector is one input.
        categorical: Names or positions of columns to treat as categories whatever they hold.
        impute: Accept missing values, now and at prediction.
    """
    table = as_table(X, "X")
    table.require_trainable()
    listed = listed_positions(table.names, categorical)
    features: list[Feature] = []
    codes = np.empty((table.num_rows, len(table.names)))
    width = 0
    for position, name in enumerate(table.names):
        column = table.column(position)
        feature, codes[:, position] = fit_feature(
            name, column, width, listed=position in listed, in_frame=table.named, impute=impute
        )
        if feature.kind == "numeric" and len(table.names) > 1:
            warn_of_running_number(column, name, codes[:, position])
        features.append(feature)
        width += len(feature.columns)
    return InputEncoding(tuple(features), table.named, impute), codes


def input_position(names: tuple[str, ...], key: Any) -> int:
    """Return the position among `names` of an input that is given by name or by position."""
    if isinstance(key, str):
        if key not in names:
            raise DataError(f"There is no input named {key!r}. The inputs are {listing(names)}.")
        return names.index(key)
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise DataTypeError(f"An input is given by its name or its position, not by {key!r}.")
    if not -len(names) <= int(key) < len(names):
        raise DataError(
            f"There is no input at position {key}. Positions run from 0 to {len(names) - 1}, and "
            f"the names are {listing(names)}."
        )
    return int(key) % len(names)


def listed_positions(names: tuple[str, ...], categorical: Any) -> set[int]:
    """The positions of the columns that `categorical=` names."""
    if categorical is None:
        return set()
    if isinstance(categorical, str) or not isinstance(categorical, Iterable):
        categorical = [categorical]
    positions = set()
    for key in categorical:
        try:
            position = input_position(names, key)
        except DataError as error:
            raise type(error)(f"In categorical: {error}") from None
        if str(key) in names and names[position] != str(key):
            raise DataError(
                f"In categorical: {key} is the label of one column and the position of another. "
                f"Give the name as text: {str(key)!r} or {names[position]!r}."
            )
        positions.add(position)
    return positions
