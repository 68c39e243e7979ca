"""Limits that y cannot pass."""

import math
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, warn
from bppr_jax.data.limits import MIN_ROWS

Limits = tuple[float | None, float | None]
# So many rows, and this share of them, on y's least or greatest value suggest a limit,
HINT_ROWS, HINT_SHARE = 5, 0.1
# if no value between the two has a fifth as many.
HINT_LEAD = 5


def read_limits(given: Any) -> Limits | None:
    """None where neither side has a limit."""
    if given is None:
        return None
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"limits must be a pair (lower, upper), such as (0, None), not {given!r}.")
    for each in pair:
        if each is not None and not (isinstance(each, Real) and not math.isnan(each)):
            raise ValueError(f"Each of the limits must be a number or None, not {each!r}.")
    lower, upper = (
        float(b if a is None else a) for a, b in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if lower >= upper:
        raise ValueError(
            f"The lower of the limits must be below the upper, but they are {given!r}."
        )
    found = None if math.isinf(lower) else lower, None if math.isinf(upper) else upper
    return None if found == (None, None) else found


def check_within(limits: Limits, y: np.ndarray, positions: np.ndarray) -> None:
    """`positions` are those of y's rows among the caller's."""
    if len(beyond := np.flatnonzero(np.clip(y, *limits) != y)):
        raise DataError(
            f"y is {y[beyond[0]].item()!r} in row {positions[beyond[0]]}, beyond the limits "
            f"{limits}, and so are {len(beyond) - 1} more. Clip them, or widen the limits."
        )
    if (free := int(np.sum(~on_limits(limits, y)))) < MIN_ROWS:
        raise DataError(
            f"Only {free} row(s) of y lie off the limits {limits}, and a fit needs {MIN_ROWS}. Add "
            'runs, or fit whether y is off them with likelihood="bernoulli".'
        )


def on_limits(limits: Limits | None, y: np.ndarray) -> np.ndarray:
    return np.isin(y, [each for each in limits or () if each is not None])


def hint_at_limits(y: np.ndarray) -> None:
    values, counts = np.unique(y, return_counts=True)
    if len(values) < MIN_ROWS + 2:
        return
    least = max(HINT_ROWS, HINT_SHARE * len(y), HINT_LEAD * counts[1:-1].max())
    lower, upper = (values[end].item() if counts[end] >= least else None for end in (0, -1))
    if (lower, upper) != (None, None):
        warn(
            f"{np.sum(on_limits((lower, upper), y))} of the {len(y)} values of y lie on the end of "
            f"its range. If y cannot pass it, say so with limits=({lower!r}, {upper!r}): the fit "
            "will be more accurate, and its predictions will stay within."
        )
