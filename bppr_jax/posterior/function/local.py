"""Dividing a long data set among overlapping local GPs, each of which is conditioned exactly.

Their windows are smooth and add up to 1 everywhere, so the blend of the local GPs is one smooth
function. They come from halving the rows again and again, with a ramp across each cut.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bppr_jax.posterior.function.gp_bases import Windows

# Rows are divided until at most this share of a local GP's rows lie under its window. The
# rest are a margin round those.
INNER_SHARE = 0.8
# The share of the rows on either side of a cut that its ramp covers.
RAMP_SHARE = 0.03
MAX_CUTS = 24


class Ramp(NamedTuple):
    """A window's factor, which falls from 1 at `start` to 0 at `end` along one design column."""

    column: int
    start: float
    end: float


class Partition(NamedTuple):
    """The training rows of each local GP, and the windows that blend their predictions."""

    rows: Int[np.ndarray, "windows size"]  # of each local GP
    windows: Windows


def partition(
    x: Float[np.ndarray, "n p"], inverse_length_scales: np.ndarray, size: int
) -> Partition:
    """Cover the rows with local GPs of `size` rows, cutting where the kernel varies fastest."""
    pending: list[tuple[np.ndarray, list[Ramp]]] = [(np.arange(len(x)), [])]
    rows, window_ramps = [], []
    while pending:
        inner, ramps = pending.pop()
        num_parts = int(np.ceil(len(inner) / (INNER_SHARE * size)))
        varies = np.ptp(x[inner], axis=0) > 0
        column = int(np.argmax(varies * x[inner].std(axis=0) * inverse_length_scales))
        if num_parts > 1 and len(ramps) < MAX_CUTS and varies[column]:
            values = x[inner, column]
            low, high = _ramp_ends(np.sort(values), share=(num_parts // 2) / num_parts)
            pending.append((inner[values < high], [*ramps, Ramp(column, low, high)]))
            pending.append((inner[values > low], [*ramps, Ramp(column, high, low)]))
        else:
            distances = _distances_beyond(x, ramps) ** 2 @ inverse_length_scales**2
            distances[inner] = -1
            rows.append(np.sort(np.argsort(distances, kind="stable")[:size]))
            window_ramps.append(ramps)
    return Partition(np.stack(rows), _windows(window_ramps, x.shape[1]))


def _distances_beyond(x: np.ndarray, ramps: list[Ramp]) -> np.ndarray:
    """Return how far each row lies outside a window, along each column."""
    distances = np.zeros(x.shape)
    for column, start, end in ramps:
        beyond = (x[:, column] - end) * np.sign(end - start)
        distances[:, column] = np.fmax(distances[:, column], beyond)
    return distances


def _windows(window_ramps: list[list[Ramp]], width: int) -> Windows:
    """Write each ramp as offset + slope · x, which runs from 0 at its start to 1 at its end."""
    most = max(map(len, window_ramps))
    slopes = np.zeros((len(window_ramps), most, width))
    offsets = np.zeros((len(window_ramps), most))
    for window, ramps in enumerate(window_ramps):
        for position, (column, start, end) in enumerate(ramps):
            slopes[window, position, column] = 1 / (end - start)
            offsets[window, position] = start / (start - end)
    return Windows(slopes, offsets)


def _ramp_ends(ordered: np.ndarray, share: float) -> tuple[float, float]:
    """Return two different values, on either side of the quantile at `share`."""
    low = ordered[int((share - RAMP_SHARE) * len(ordered))]
    high = ordered[int((share + RAMP_SHARE) * len(ordered))]
    if low < high:
        return low, high
    # Many rows tie there, so the ramp lies in the gap below or above them: whichever is nearer
    # the median.
    first, last = np.searchsorted(ordered, low), np.searchsorted(ordered, low, side="right")
    edge = first if first > len(ordered) - last else last
    return ordered[edge - 1], ordered[edge]
