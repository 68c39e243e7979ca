"""Applying a space to the training inputs: it can name them, mark categories and add levels.

A *space* holds the distribution, or *marginal*, that the user declared for each of some inputs. A
*feature* is one input as the user gave it. *Codes* are rows of inputs, with numbers as they are and
categories as level indices.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, listing, warn
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding, input_position, listed_positions
from bppr_jax.data.levels import match_levels
from bppr_jax.data.space.joint import JointDistribution
from bppr_jax.data.space.marginals import Levels, Marginal
from bppr_jax.data.tables import Table


def matched(
    space: JointDistribution, table: Table, categorical: Any
) -> tuple[JointDistribution, Table, list[str]]:
    """Return the space under the table's names, the table, and the names of its categories.

    A space of as many inputs as an array has columns gives the columns its names, in order.
    """
    has_new_names = all(isinstance(name, str) and name not in table.names for name in space.names)
    if has_new_names and not table.named and len(space) == len(table.names):
        table = replace(table, names=space.names)
    try:
        names = tuple(table.names[input_position(table.names, key)] for key in space.names)
    except DataError as error:
        raise type(error)(f"In space: {error}") from None
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"In space: {twice[0]!r} is given twice, by its name and by its position.")
    space = replace(space, names=names)
    listed = [table.names[i] for i in sorted(listed_positions(table.names, categorical))]
    return (
        space,
        table,
        listed + [name for name, marginal in space.items() if isinstance(marginal, Levels)],
    )


def with_space(inputs: InputEncoding, codes: np.ndarray, space: JointDistribution) -> InputEncoding:
    """Check the training inputs against the space, and return an encoding that holds it."""
    features = list(inputs.features)
    for name, marginal in space.items():
        place = inputs.index(name)
        column = codes[~np.isnan(codes[:, place]), place]
        if isinstance(marginal, Levels):
            features[place] = _with_levels(features[place], column, marginal)
        else:
            _check_numbers(features[place], marginal)
    return replace(inputs, features=tuple(features), space=space)


def _with_levels(feature: Feature, codes: np.ndarray, marginal: Levels) -> Feature:
    """Add the space's levels that no run has yet, so that they can be predicted and suggested."""
    level_codes = match_levels(marginal.levels, feature.known_levels)
    if unlisted := [level for code, level in enumerate(feature.levels) if code not in level_codes]:
        is_pair = len(marginal.levels) == 2 and not isinstance(marginal.levels[0], str)
        advice = "Correct the values, or add them to the space."
        if is_pair:
            advice = f"A list holds levels, and a range is a tuple: {marginal.levels}."
        raise DataError(
            f"X column {feature.name!r} has {listing(unlisted, 3)}, but its levels in the space "
            f"are {listing(marginal.levels)}. {advice}"
        )
    new = [level for level, code in zip(marginal.levels, level_codes, strict=True) if code is None]
    if not new:
        return feature
    if isinstance(feature.levels[0], str):
        new = list(map(str, new))
    shares = np.bincount(codes.astype(int))[1:] / len(codes)
    return replace(feature, unseen=(*feature.unseen, *new), shares=tuple(shares.tolist()))


def _check_numbers(feature: Feature, marginal: Marginal) -> None:
    """Refuse a numeric marginal for a category, and warn if the data lie wholly outside it."""
    if feature.levels and not feature.interpolates:
        raise DataError(
            f"X column {feature.name!r} is categorical, but in the space it is {marginal}. List "
            f"its levels there, such as {list(feature.levels[:3])}, or convert the column to "
            "numbers."
        )
    low, high = marginal.bounded().ends
    if low < high and (feature.upper < low or feature.lower > high):
        warn(
            f"X column {feature.name!r} runs from {feature.lower:.4g} to {feature.upper:.4g}, "
            f"wholly outside the space, where it is {marginal}. Check its units."
        )
