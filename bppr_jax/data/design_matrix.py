"""The arithmetic that takes numbers to codes, and codes to the design matrix.

It keeps to the array API, so that JAX can trace it and an exported model can run it.

*Codes* have a column for each input, with numbers as they are and categories as level indices. The
*design* has standardised numbers and 0/1 dummies. A *warp* is a log or an asinh that replaces plain
standardisation.
"""

from typing import Any, NamedTuple

import numpy as np


class LevelCodes(NamedTuple):
    """How one input's numbers become its codes."""

    # The number that stands for each level, and that number as single precision rounds it. They
    # are empty for an input that takes any number.
    numbers: np.ndarray
    rounded_numbers: np.ndarray
    # An input that held just two numbers is mapped linearly, with these at 0 and at 1.
    zero_at: float
    one_at: float

    def __call__(self, values: Any, xp: Any, unknown: float) -> Any:
        """Return the codes. A number that is no level gives `unknown`, and NaN stays NaN."""
        if not len(self.numbers):
            return (values - self.zero_at) / (self.one_at - self.zero_at)
        exact = values[..., None] == self.numbers
        rounded = values[..., None] == self.rounded_numbers
        matches = exact | (rounded & ~xp.any(exact, axis=-1, keepdims=True))
        ones = xp.where(matches, xp.ones_like(values)[..., None], 0.0)
        index = xp.argmax(ones, axis=-1).astype(values.dtype)
        codes = xp.where(xp.any(matches, axis=-1), index, unknown)
        return xp.where(xp.isnan(values), np.nan, codes)


class DesignColumns(NamedTuple):
    """How codes become the design. The arrays have an entry for each design column."""

    input_of_column: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    warps: tuple[tuple[int, Any], ...]  # the columns that are warped, each with its warp
    # The code at which an indicator is 1. It is 0 if the column is no indicator, and -1 if the
    # column marks missing values.
    level: np.ndarray
    first_unseen: np.ndarray  # the least code of a level that no training row had, or infinity
    if_unseen: np.ndarray  # the column's value at such a level
    if_missing: np.ndarray | None  # None unless missing values are imputed

    def __call__(self, codes: Any, xp: Any) -> Any:
        """Return the design (..., columns) for codes (..., inputs)."""
        codes = xp.take(codes, xp.asarray(self.input_of_column.copy()), axis=-1)

        def constant(array: np.ndarray) -> Any:
            # A copy, since JAX remembers an array in the precision in which it first saw it.
            return xp.asarray(array.copy(), dtype=codes.dtype)

        design = (codes - constant(self.center)) / constant(self.scale)
        for column, warp in self.warps:
            is_column = xp.asarray(np.arange(len(self.center)) == column)
            design = xp.where(is_column, warp(codes[..., column, None], xp), design)
        if self.level.any():
            is_level = (codes == constant(self.level)) & xp.asarray(self.level > 0)
            # A code that is not finite must give NaN, or it would pass for the baseline level.
            indicators = xp.where(xp.isfinite(codes), is_level.astype(codes.dtype), np.nan)
            design = xp.where(xp.asarray(self.level != 0), indicators, design)
        if np.isfinite(self.first_unseen).any():
            is_unseen = xp.isfinite(codes) & (codes >= constant(self.first_unseen))
            design = xp.where(is_unseen, constant(self.if_unseen), design)
        if self.if_missing is not None:
            design = xp.where(xp.isnan(codes), constant(self.if_missing), design)
        return design
