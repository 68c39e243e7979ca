"""Checks of plain arguments."""

from numbers import Integral
from typing import Any


def whole_number(name: str, value: Any, least: int, default: int | None = None) -> int:
    """Check that an argument is a whole number of at least `least`. None gives any `default`."""
    if value is None and default is not None:
        return default
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)
