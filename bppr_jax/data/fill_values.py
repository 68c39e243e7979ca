"""Numbers that stand for "no result", such as -9999, told from honest ones.

A value counts as one if it is a usual code and also lies far from the column's other values.
"""

import numpy as np

# How far a code must lie from the other values, in units of their range. The likelier a number is
# to be honest, the further.
_NINES = [(10**n - 1) / 10**decimals for n in range(2, 13) for decimals in range(n - 1)]
_LARGE_NINES = [(1 - 10.0**-n) * 10.0**power for n in range(2, 6) for power in range(9, 39)]
_OTHERS = [999.25, 6999, 7777, 8888, 9998, 12345, 77777, 88888, 9.969209968386869e36, 9.97e36]
_WHOLE_LIMITS = [2**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1, 2)]
_POWERS = [10.0**power for power in range(4, 39)]
_GAPS = {
    float(np.float32(code)): gap
    for codes, gap in (
        (_NINES + _LARGE_NINES + _OTHERS + _WHOLE_LIMITS, 3.0),
        ([code for code in _NINES if code < 100], 10.0),
        (_POWERS, 100.0),
    )
    for code in codes
}
# A number of this size needs to be no known code, if it lies so much further.
_HUGE, _HUGE_GAP = 1e15, 1e12
# More different huge numbers than this, or powers of ten, are the column's own values.
_MAX_OF_A_KIND = 3


def fill_values(Y: np.ndarray) -> np.ndarray:
    """Which entries of Y (n, D) look like fill values."""
    found = np.zeros(Y.shape, bool)
    ends = np.stack([Y.min(axis=0), Y.max(axis=0)])
    for output in np.flatnonzero(_may_be_code(ends).any(axis=0)):
        found[:, output] = np.isin(Y[:, output], _isolated_codes(np.unique(Y[:, output])))
    return found


def _single(values: np.ndarray) -> np.ndarray:
    """Sizes as float32 holds them, since a code may have passed through it."""
    return np.minimum(np.abs(values), 3e38).astype(np.float32).astype(float)


def _may_be_code(values: np.ndarray) -> np.ndarray:
    return np.isin(_single(values), list(_GAPS)) | (np.abs(values) >= _HUGE)


def _isolated_codes(values: np.ndarray) -> list[float]:
    """Among distinct values. A suspect that is near the honest values joins them."""
    values = values[np.argsort(np.abs(values))]
    suspect = _may_be_code(values)
    sizes = _single(values)
    for kind in (
        np.isin(sizes, _single(np.array(_POWERS))),
        suspect & ~np.isin(sizes, list(_GAPS)),
    ):
        if kind.sum() > _MAX_OF_A_KIND:
            suspect &= ~kind
    suspect[0] &= not suspect.all()
    honest, found = values[~suspect], []
    low, high = float(honest.min()), float(honest.max())
    # Among numbers of many digits, a round one is hardly chance.
    precise = np.mean(np.abs(honest - honest.round(2)) > 1e-6 * np.abs(honest)) > 0.5
    for value, size in zip(values[suspect].tolist(), sizes[suspect], strict=True):
        gap = _GAPS.get(size, _HUGE_GAP) / (3 if precise or value < 0 else 1)
        spread = high - low or max(abs(low), 1000.0)
        alone_negative = value < 0 <= low < high and size in _GAPS and gap < 10
        if alone_negative or max(low - value, value - high) > gap * spread:
            found.append(value)
        else:
            low, high = min(low, value), max(high, value)
    return found
