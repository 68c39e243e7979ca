"""Whether a fit's intervals, or its probabilities, can be trusted: in one plain sentence."""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.data.errors import listing

if TYPE_CHECKING:
    import xarray as xr

# A coverage is off if chance would bring it so far from its aim less often than this,
CHANCE = 0.025
# and if the share of rows missed is off by this factor. On many rows, chance alone rules out all.
FACTOR = 1.5
# On fewer rows, a coverage that passes says little.
LEAST_ROWS = 20


def verdict(data: "xr.Dataset") -> str:
    """Of scores that have an `output` dimension."""
    if seen := data.attrs.get("num_seen"):
        return (
            f"These scores cannot be trusted: the fit was trained on {seen:,} of the "
            f"{data.sizes['row']:,} rows."
        )
    return _of_classes(data) if "log_loss" in data else _of_intervals(data)


def _of_intervals(data: "xr.Dataset") -> str:
    from scipy.stats import binom

    # An output that is absent, or constant and predicted so, has no interval to judge.
    judged = ((data["rmse"] > 0) | (data["upper"] > data["lower"]).any("row")).values
    if not judged.any():
        return "y is constant, so there are no intervals to judge."
    coverage, names = data["coverage"].values[judged], data["output"].values[judged]
    count, prob, mean = data.sizes["row"], data.attrs["prob"], float(coverage.mean())
    fact = f"the {100 * prob:.4g}% intervals held {mean:.0%} of {count:,} held-out rows"
    fact += f", on average over {len(names):,} outputs" * (len(names) > 1)

    def too_low(shares: np.ndarray | float, chance: float) -> np.ndarray:
        unlikely = binom.cdf(np.round(shares * count), count, prob) < chance
        return unlikely & (1 - shares > FACTOR * (1 - prob))

    if too_low(mean, CHANCE):
        return f"The intervals are too narrow to be trusted: {fact}."
    if (narrow := too_low(coverage, CHANCE / len(names))).any():
        return (
            f"The intervals of {listing(names[narrow].tolist(), 5)} are too narrow to be trusted, "
            f"down to a coverage of {coverage.min():.0%}; {fact}."
        )
    if count < LEAST_ROWS:
        return f"There are too few rows to say whether the intervals can be trusted: {fact}."
    if 1 - mean > FACTOR * (1 - prob):
        return f"The intervals may be somewhat narrow: {fact}, which could still be chance."
    if binom.sf(round(mean * count) - 1, count, prob) < CHANCE and FACTOR * (1 - mean) < 1 - prob:
        return f"The intervals can be trusted, but are wider than they need be: {fact}."
    return f"The intervals can be trusted: {fact}."


def _of_classes(data: "xr.Dataset") -> str:
    """By Spiegelhalter's (1986) test, which sets the Brier score against what p itself expects."""
    from scipy.special import entr, ndtri

    y, p, loss = data["y"].values[:, 0], data["mean"].values[:, 0], data["log_loss"].item()
    base = entr(y.mean()) + entr(1 - y.mean())
    fact = (
        f"the log loss on {len(y):,} held-out rows is {loss:.3g}, against {base:.3g} from the "
        "classes' shares alone"
    )
    excess = np.sum((y - p) * (1 - 2 * p))
    limit = -ndtri(CHANCE) * np.sqrt(np.sum((1 - 2 * p) ** 2 * p * (1 - p)))
    if excess > max(limit, 0.1 * np.sum(p * (1 - p))):
        return f"The probabilities are too confident to be trusted: {fact}."
    if len(y) < LEAST_ROWS:
        return f"There are too few rows to say whether the probabilities can be trusted: {fact}."
    if excess < -limit:
        return f"The probabilities can be trusted, but are more cautious than they need be: {fact}."
    return f"The probabilities can be trusted: {fact}."
