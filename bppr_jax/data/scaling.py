"""Means and standard deviations that hold at any scale and offset."""

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether each column varies by no more than rounding, as 0.1 + 0.2 and 0.3 do."""
    return np.ptp(values, axis=0) <= 2 * EPSILON * np.abs(values).max(axis=0)


def varies_by_rounding(values: np.ndarray) -> np.ndarray:
    """Whether each column varies, but by no more than the rounding error of a long computation.

    That is so of a conserved total in double or single precision, and of a balance that should be
    zero. A balance is told from a quantity in small units by having only a few significant bits.
    """
    values = np.nan_to_num(values)
    center, sd = center_and_scale(values)
    with np.errstate(over="ignore"):
        is_single = np.all(values.astype(np.float32) == values, axis=0)
    is_single &= np.any(values % 1 != 0, axis=0)
    tolerance = np.where(is_single, 8 * float(np.finfo(np.float32).eps), 1e3 * EPSILON)
    peak = np.abs(values).max(axis=0)
    has_few_bits = np.all(np.ldexp(values, 16 - np.frexp(peak)[1]) % 1 == 0, axis=0)
    return (sd > 0) & ((sd <= tolerance * np.abs(center)) | (has_few_bits & (peak < 1e-9)))


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """The root mean square of each column, without overflow or underflow in the squares."""
    peak = np.abs(values).max(axis=0)
    return peak * np.sqrt(np.mean((values / np.where(peak > 0, peak, 1.0)) ** 2, axis=0))


def center_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column. A constant one has deviation zero."""
    # Taking one row off first keeps a large offset out of the sum.
    center = values[0] + np.mean(values - values[0], axis=0)
    return center, np.where(is_constant(values), 0.0, root_mean_square(values - center))
