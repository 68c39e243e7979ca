"""Padded sizes and the order of rows.

JAX compiles a function anew for each shape of its arguments. Arrays are therefore padded to a few
standard sizes, so that data sets of similar size share one compiled function.
"""

import math
from typing import NamedTuple

import numpy as np

# Beyond this many rows, passes over the basis matrix B outweigh compiling and the rest of a step.
MANY_ROWS = 4096
# The number of padded rows is a multiple of this.
ROW_UNIT = 64


class SizeClass(NamedTuple):
    """The least sizes to which a fit's arrays are padded, so that it shares a compiled sampler."""

    rows: int
    columns: int
    input_slots: int  # the inputs that each ridge has room for


NO_SIZE_CLASS = SizeClass(0, 0, 0)


def ceil_divide(numerator: int, denominator: int) -> int:
    """Divide two integers, rounding up."""
    return -(-numerator // denominator)


def round_up(size: int, smallest: int, steps: int = 4) -> int:
    """Return the next standard size. There are `steps` such sizes for each doubling."""
    if size <= smallest:
        return smallest
    unit = max(2 ** int(np.log2(size - 1)) // steps, 1)
    return ceil_divide(size, unit) * unit


def padded_rows(num_rows: int) -> int:
    """Return the number of rows after padding. Large data sets get finer steps, to waste less."""
    steps = 8 if num_rows > MANY_ROWS else 4
    return ceil_divide(round_up(num_rows, ROW_UNIT, steps), ROW_UNIT) * ROW_UNIT


def pad_axis(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Append zeros along one axis of the array, until that axis has length `size`."""
    if array.shape[axis] == size:
        return array
    shape = list(array.shape)
    shape[axis] = size
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def shuffled_order(num_rows: int) -> np.ndarray:
    """Return a fixed permutation, after which the first rows are a fair sample of all the rows."""
    golden_ratio = (math.sqrt(5) - 1) / 2
    return np.argsort(np.arange(num_rows) * golden_ratio % 1)
