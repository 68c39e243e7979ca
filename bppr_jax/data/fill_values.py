"""Telling the numbers that stand for "no result", such as -9999, from real results.

Here a *code* is a number that is often used in that way. A value counts as a fill value if it is a
code and also lies far from the column's other values.
"""

import numpy as np

# How far a code must lie from the other values, in units of their range. The likelier a number is
# to be a real result, the further it must lie.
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
# A number of at least this size is suspected even if it is no known code, given this larger gap.
_HUGE, _HUGE_GAP = 1e15, 1e12
# A column with more different huge numbers than this, or powers of ten, has them as real results.
_MAX_OF_A_KIND = 3


def fill_values(Y: np.ndarray) -> np.ndarray:
    """Return whether each entry of Y (n, D) looks like a fill value."""
    is_fill = np.zeros(Y.shape, bool)
    ends = np.stack([Y.min(axis=0), Y.max(axis=0)])
    for output in np.flatnonzero(_may_be_code(ends).any(axis=0)):
        is_fill[:, output] = np.isin(Y[:, output], _isolated_codes(np.unique(Y[:, output])))
    return is_fill


def _magnitude(values: np.ndarray) -> np.ndarray:
    """Return absolute values rounded to float32, since a code may have been stored in that."""
    return np.minimum(np.abs(values), 3e38).astype(np.float32).astype(float)


def _may_be_code(values: np.ndarray) -> np.ndarray:
    """Return whether each value is a known code, or is huge."""
    return np.isin(_magnitude(values), list(_GAPS)) | (np.abs(values) >= _HUGE)


def _isolated_codes(values: np.ndarray) -> list[float]:
    """Return the codes among distinct values that lie far from the real results.

    Suspects are taken from the smallest up. One that is near the real results counts as one of
    them, and widens their range.
    """
    values = values[np.argsort(np.abs(values))]
    suspect = _may_be_code(values)
    sizes = _magnitude(values)
    for kind in (
        np.isin(sizes, _magnitude(np.array(_POWERS))),
        suspect & ~np.isin(sizes, list(_GAPS)),
    ):
        if kind.sum() > _MAX_OF_A_KIND:
            suspect &= ~kind
    if suspect.all():
        suspect[0] = False
    results, codes = values[~suspect], []
    low, high = float(results.min()), float(results.max())
    # Among numbers of many digits, a round one is hardly chance.
    precise = np.mean(np.abs(results - results.round(2)) > 1e-6 * np.abs(results)) > 0.5
    for value, size in zip(values[suspect].tolist(), sizes[suspect], strict=True):
        gap = _GAPS.get(size, _HUGE_GAP) / (3 if precise or value < 0 else 1)
        spread = high - low or max(abs(low), 1000.0)
        alone_negative = value < 0 <= low < high and size in _GAPS and gap < 10
        if alone_negative or max(low - value, value - high) > gap * spread:
            codes.append(value)
        else:
            low, high = min(low, value), max(high, value)
    return codes
