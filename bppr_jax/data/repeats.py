"""Rows that have the same inputs.

*Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

import numpy as np

from bppr_jax.data.rows import LEAST_NOISE
from bppr_jax.data.scaling import center_and_scale

# Two numbers count as equal if they differ by at most these shares of their size, which is the
# rounding of single precision, and of their range.
_ROUNDING, _OF_RANGE = 2e-7, 1e-5
# A y is coarse if its number of distinct values is below this share of the distinct rows.
_FINE_SHARE = 0.9


def input_groups(codes: np.ndarray) -> np.ndarray:
    """Number the rows, so that two share a number if their codes differ only by rounding."""
    if not len(codes):
        return np.zeros(0, int)
    ranks = np.empty(codes.shape, int)
    for rank, column in zip(ranks.T, codes.T, strict=True):
        values, places = np.unique(column, return_inverse=True)  # any NaN is one value, the last
        finite = values[~np.isnan(values)]
        share = min(_OF_RANGE, 0.01 / len(values))  # or dense values would all join up
        slack = np.minimum(_ROUNDING * np.abs(values), share * np.diff(finite).sum())
        rank[:] = np.cumsum(np.r_[0, ~(np.diff(values) <= slack[1:])])[places]
    return np.unique(ranks, axis=0, return_inverse=True)[1].ravel()


def conflicts(codes: np.ndarray, Y: np.ndarray, noise_sd: np.ndarray) -> list[np.ndarray]:
    """Return the sets of noise-free rows that have the same inputs but different results."""
    Y = np.nan_to_num(Y)
    sd = center_and_scale(Y)[1]
    exact = np.flatnonzero(noise_sd <= LEAST_NOISE * sd.max())
    if len(exact) < 2 or not sd.any():
        return []
    # An output that is far smaller than the others may be nothing but their rounding.
    tolerance = 3 * LEAST_NOISE * np.maximum(sd, 1e-8 * sd.max())
    groups = input_groups(codes)[exact]
    order = np.argsort(groups, kind="stable")
    sets = np.split(exact[order], np.flatnonzero(np.diff(groups[order])) + 1)
    conflicting = (
        rows for rows in sets if len(rows) > 1 and np.any(np.ptp(Y[rows], axis=0) > tolerance)
    )
    return sorted(conflicting, key=min)


def originals(codes: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each row, the row of greatest weight that has the same inputs and results.

    A coarse y, such as a count, repeats by chance. If some of its replicates differ, every row is
    therefore its own original.
    """
    rows, groups = np.arange(len(Y)), input_groups(codes)
    if groups.max() == rows[-1]:
        return rows
    results = np.unique(np.nan_to_num(Y), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(-weights, kind="stable")
    _, first, pairs = np.unique(
        (groups * len(Y) + results)[order], return_index=True, return_inverse=True
    )
    is_coarse = results.max() + 1 < _FINE_SHARE * len(first)
    replicates_differ = len(first) > groups.max() + 1
    if is_coarse and replicates_differ:
        return rows
    return order[first][pairs][np.argsort(order)]
