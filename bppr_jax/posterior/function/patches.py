"""Overlapping patches of a long table, on each of which a background is conditioned exactly.

Their windows are smooth and add up to 1 everywhere, so a blend of the patches is one smooth
function. They come from halving the rows again and again, with a ramp across each cut.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bppr_jax.model.draw import pad_axis

# The most of a patch's rows that lie under its window. The rest are a margin round those.
INNER_SHARE = 0.8
# The share of the rows on either side of a cut that its ramp covers.
RAMP_SHARE = 0.03
MAX_CUTS = 24


class Windows(NamedTuple):
    """A window is the product of its ramps. Each falls from 1 to 0 as its level goes 0 to 1."""

    slopes: Float[Any, "patches cuts p"]
    offsets: Float[Any, "patches cuts"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "patches m"]:
        slopes = self.slopes[..., : design.shape[1]]
        level = xp.clip(slopes @ design.T + self.offsets[..., None], 0, 1)
        return xp.prod(1 - level**2 * (3 - 2 * level), axis=1)


def cover(
    x: Float[np.ndarray, "n p"], rates: np.ndarray, size: int
) -> tuple[Int[np.ndarray, "patches size"], Windows]:
    """The rows of each patch, and the windows. `rates` say how much each input matters."""
    pending: list[tuple[np.ndarray, list[tuple[int, float, float]]]] = [(np.arange(len(x)), [])]
    rows, slopes, offsets = [], [], []
    while pending:
        inner, ramps = pending.pop()
        parts = int(np.ceil(len(inner) / (INNER_SHARE * size)))
        spreads = np.ptp(x[inner], axis=0) > 0, x[inner].std(axis=0) * rates
        axis = int(np.argmax(np.prod(spreads, axis=0)))
        if parts > 1 and len(ramps) < MAX_CUTS and spreads[0][axis]:
            values = x[inner, axis]
            low, high = _ramp(np.sort(values), parts // 2 / parts)
            pending.append((inner[values < high], [*ramps, (axis, low, high)]))
            pending.append((inner[values > low], [*ramps, (axis, high, low)]))
            continue
        slope, offset = np.zeros((len(ramps), x.shape[1])), np.zeros(len(ramps))
        beyond = np.zeros(x.shape)
        for cut, (axis, start, end) in enumerate(ramps):
            slope[cut, axis], offset[cut] = 1 / (end - start), start / (start - end)
            beyond[:, axis] = np.fmax(beyond[:, axis], (x[:, axis] - end) * np.sign(end - start))
        distances = beyond**2 @ rates**2
        distances[inner] = -1
        rows.append(np.sort(np.argsort(distances, kind="stable")[:size]))
        slopes.append(slope)
        offsets.append(offset)
    cuts = max(map(len, offsets))
    even = (np.stack([pad_axis(each, 0, cuts) for each in part]) for part in (slopes, offsets))
    return np.stack(rows), Windows(*even)


def _ramp(ordered: np.ndarray, share: float) -> tuple[float, float]:
    """Two different values, on either side of that quantile."""
    low, high = (ordered[int((share + side * RAMP_SHARE) * len(ordered))] for side in (-1, 1))
    if low < high:
        return low, high
    # Many rows tie there, so the ramp lies in the nearer of the gaps beside them.
    first, last = np.searchsorted(ordered, low), np.searchsorted(ordered, low, side="right")
    edge = first if first > len(ordered) - last else last
    return ordered[edge - 1], ordered[edge]
