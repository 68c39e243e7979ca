"""The errors and warnings that bad data raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The packages whose frames lie between a user's call and a warning.
_CALLED = ("bppr_jax", "sklearn", "joblib", "mvBayes")
_LABEL = ContextVar("label", default="")


class DataError(ValueError):
    """The data cannot be used as it stands. The message says where, and what to do."""


class DataTypeError(DataError, TypeError):
    """The data, or a value in it, is of a type that cannot be used."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's line of code, and not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLED:
        frame, level = frame.f_back, level + 1
    warnings.warn(_LABEL.get() + message, stacklevel=level)


@contextmanager
def labelled_warnings(label: str) -> Iterator[None]:
    """Begin what `warn` says with a label, such as that of one data set among several."""
    token = _LABEL.set(label)
    try:
        yield
    finally:
        _LABEL.reset(token)


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
