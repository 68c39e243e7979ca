"""How a space meets the training inputs: it names them, lists categories and adds levels."""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding, input_position, listed_positions
from bppr_jax.data.levels import match_levels
from bppr_jax.data.space.marginals import Levels, Marginal
from bppr_jax.data.space.space import Space
from bppr_jax.data.tables import Table


def matched(space: Space, table: Table, categorical: Any) -> tuple[Space, Table, list[str]]:
    """The space under the table's names, the table, and the names of all its categories.

    A space of as many inputs as an array has columns gives them its own names, in order.
    """
    own = all(isinstance(name, str) and name not in table.names for name in space.names)
    if own and not table.named and len(space) == len(table.names):
        table = replace(table, names=space.names)
    try:
        names = tuple(table.names[input_position(table.names, key)] for key in space.names)
    except DataError as error:
        raise type(error)(f"In space: {error}") from None
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"In space: {twice[0]!r} is given twice, by its name and by its position.")
    space = replace(space, names=names)
    listed = [table.names[i] for i in sorted(listed_positions(table.names, categorical))]
    return space, table, listed + [name for name, law in space.items() if isinstance(law, Levels)]


def with_space(inputs: InputEncoding, codes: np.ndarray, space: Space) -> InputEncoding:
    features = list(inputs.features)
    for name, law in space.items():
        place = inputs.index(name)
        column = codes[~np.isnan(codes[:, place]), place]
        if isinstance(law, Levels):
            features[place] = _with_levels(features[place], column, law)
        else:
            _check_numbers(features[place], law)
    return replace(inputs, features=tuple(features), space=space)


def _with_levels(feature: Feature, codes: np.ndarray, law: Levels) -> Feature:
    """A level that no run has yet can still be predicted and suggested."""
    found = match_levels(law.levels, feature.known_levels)
    if strange := [level for code, level in enumerate(feature.levels) if code not in found]:
        is_pair = len(law.levels) == 2 and not isinstance(law.levels[0], str)
        hint = f"A list holds levels, and a range is a tuple: {law.levels}." if is_pair else ""
        raise DataError(
            f"X column {feature.name!r} has {listing(strange, 3)}, but its levels in the space are "
            f"{listing(law.levels)}. {hint or 'Correct the values, or add them to the space.'}"
        )
    new = [level for level, code in zip(law.levels, found, strict=True) if code is None]
    if not new:
        return feature
    if isinstance(feature.levels[0], str):
        new = list(map(str, new))
    shares = np.bincount(codes.astype(int))[1:] / len(codes)
    return replace(feature, unseen=(*feature.unseen, *new), shares=tuple(shares.tolist()))


def _check_numbers(feature: Feature, law: Marginal) -> None:
    if feature.levels and not feature.interpolates:
        raise DataError(
            f"X column {feature.name!r} is categorical, but in the space it is {law}. List its "
            f"levels there, such as {list(feature.levels[:3])}, or convert the column to numbers."
        )
    low, high = law.bounded().ends
    if low < high and (feature.upper < low or feature.lower > high):
        warn(
            f"X column {feature.name!r} runs from {feature.lower:.4g} to {feature.upper:.4g}, "
            f"wholly outside the space, where it is {law}. Check its units."
        )
