"""Limits that y cannot pass."""

import math
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.data.errors import DataError, warn
from bppr_jax.data.limits import MIN_ROWS

Limits = tuple[float | None, float | None]
# A limit is suspected if y's least or greatest value occurs in at least this number and this share
# of the rows, and HINT_LEAD times as often as any value in between.
HINT_ROWS, HINT_SHARE, HINT_LEAD = 5, 0.1, 5


def read_limits(given: Any) -> Limits | None:
    """Check the `limits` argument. Return None if neither side has a finite limit."""
    if given is None:
        return None
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"limits must be a pair (lower, upper), such as (0, None), not {given!r}.")
    for limit in pair:
        if limit is not None and not (isinstance(limit, Real) and not math.isnan(limit)):
            raise ValueError(f"Each of the limits must be a number or None, not {limit!r}.")
    lower = -math.inf if pair[0] is None else float(pair[0])
    upper = math.inf if pair[1] is None else float(pair[1])
    if lower >= upper:
        raise ValueError(
            f"The lower of the limits must be below the upper, but they are {given!r}."
        )
    finite = None if math.isinf(lower) else lower, None if math.isinf(upper) else upper
    return None if finite == (None, None) else finite


def check_within(limits: Limits, y: np.ndarray, positions: np.ndarray) -> None:
    """Refuse a y that passes its limits, or has too few values between them.

    `positions` says where y's rows were in the caller's data, for the message.
    """
    if len(beyond := np.flatnonzero(np.clip(y, *limits) != y)):
        raise DataError(
            f"y is {y[beyond[0]].item()!r} in row {positions[beyond[0]]}, beyond the limits "
            f"{limits}, and so are {len(beyond) - 1} more. Clip them, or widen the limits."
        )
    if (num_uncensored := int(np.sum(~on_limits(limits, y)))) < MIN_ROWS:
        raise DataError(
            f"Only {num_uncensored} row(s) of y lie off the limits {limits}, and a fit needs "
            f'{MIN_ROWS}. Add runs, or fit whether y is off them with likelihood="bernoulli".'
        )


def on_limits(limits: Limits | None, y: np.ndarray) -> np.ndarray:
    """Return whether each value of y lies on a limit."""
    return np.isin(y, [limit for limit in limits or () if limit is not None])


def hint_at_limits(y: np.ndarray) -> None:
    """Suggest the `limits` option if many values of y lie on an end of its range."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < MIN_ROWS + 2:
        return
    least = max(HINT_ROWS, HINT_SHARE * len(y), HINT_LEAD * int(counts[1:-1].max()))
    lower, upper = (values[end].item() if counts[end] >= least else None for end in (0, -1))
    if (lower, upper) != (None, None):
        warn(
            f"{np.sum(on_limits((lower, upper), y))} of the {len(y)} values of y lie on the end of "
            f"its range. If y cannot pass it, say so with limits=({lower!r}, {upper!r}): the fit "
            "will be more accurate, and its predictions will stay within."
        )
