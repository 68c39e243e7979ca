"""Whether a fit's intervals, or its probabilities, can be trusted: in plain words.

The *domain* is the distribution that is assumed for the inputs. The *runs* are the training rows.
"""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.data.errors import listing

if TYPE_CHECKING:
    import xarray as xr

# A coverage is wrong if a binomial test rejects it at the level SIGNIFICANCE, and the share of rows
# that are missed is also off by MISS_FACTOR. On very many rows, the test alone rejects every fit.
SIGNIFICANCE, MISS_FACTOR = 0.025, 1.5
# On fewer rows than this, a coverage that passes says little.
MIN_ROWS = 20
# An error of this many predicted sds qualifies the verdict. With very many values the limit rises,
# so that normal errors pass it with at most this probability.
LARGE_ERROR, LARGE_ERROR_CHANCE = 5.0, 1e-3


def verdict(data: "xr.Dataset", heavy_tails: bool = False, caveat: str = "") -> str:
    """Judge the scores of a validation.

    Args:
        heavy_tails: The likelihood expects outliers, so they are no sign of a fault.
        caveat: Any reason why the held-out rows do not represent the domain.
    """
    if num_seen := data.attrs.get("num_seen"):
        return (
            f"These scores cannot be trusted: the fit was trained on {num_seen:,} of the "
            f"{data.sizes['row']:,} rows."
        )
    if "output" not in data.dims:
        data = data.expand_dims(output=[data.attrs["output"]], axis=-1)
    if "log_loss" in data:
        sentence = _judge_probabilities(data)
    else:
        sentence = _judge_intervals(data, "" if heavy_tails else _large_errors(data))
    if not caveat:
        return sentence
    # A failure near the runs stands, but a success there says nothing of the domain.
    near_the_runs = sentence if "to be trusted" in sentence else sentence.partition(": ")[2]
    return (
        f"The folds do not represent the domain, so these scores may be far too good: {caveat}. "
        f"Near the runs, {near_the_runs[:1].lower()}{near_the_runs[1:]}"
    )


def _large_errors(data: "xr.Dataset") -> str:
    """Describe the rows whose errors the intervals cannot explain, or return ""."""
    from scipy.special import ndtri

    z = np.abs(np.nan_to_num(data["z"].values))
    limit = max(LARGE_ERROR, -ndtri(LARGE_ERROR_CHANCE / (2 * z.size)))
    by_row = z.max(axis=1)
    if not (count := np.count_nonzero(by_row >= limit)):
        return ""
    return (
        f"{count:,} row(s) are missed by over {limit:.2g} sds, and row "
        f"{data['row'].values[by_row.argmax()]} by {by_row.max():.3g}"
    )


def _judge_intervals(data: "xr.Dataset", large_errors: str) -> str:
    """Judge the intervals by their coverage. `large_errors` describes any gross misses."""
    from scipy.stats import binom

    # An output that is absent, or constant and predicted so, has no interval to judge.
    judged = ((data["rmse"] > 0) | (data["upper"] > data["lower"]).any("row")).values
    if not judged.any():
        return "y is constant, so there are no intervals to judge."
    coverage, names = data["coverage"].values[judged], data["output"].values[judged]
    count, prob, mean = data.sizes["row"], data.attrs["prob"], float(coverage.mean())
    fact = f"the {100 * prob:.4g}% intervals held {mean:.0%} of {count:,} held-out rows"
    if len(names) > 1:
        fact += f", on average over {len(names):,} outputs"

    def too_low(shares: np.ndarray | float, significance: float) -> np.ndarray:
        """Return whether coverages are below the nominal one, both significantly and by much."""
        unlikely = binom.cdf(np.round(shares * count), count, prob) < significance
        return unlikely & (1 - shares > MISS_FACTOR * (1 - prob))

    if too_low(mean, SIGNIFICANCE):
        return f"The intervals are too narrow to be trusted: {fact}."
    # Bonferroni's correction allows for testing every output.
    if (narrow := too_low(coverage, SIGNIFICANCE / len(names))).any():
        return (
            f"The intervals of {listing(names[narrow].tolist(), 5)} are too narrow to be trusted, "
            f"down to a coverage of {coverage.min():.0%}; {fact}."
        )
    if large_errors:
        return f"The intervals are too narrow in places: {fact}, but {large_errors}."
    if count < MIN_ROWS:
        return f"There are too few rows to say whether the intervals can be trusted: {fact}."
    if 1 - mean > MISS_FACTOR * (1 - prob):
        return f"The intervals may be somewhat narrow: {fact}, which could still be chance."
    is_significantly_high = binom.sf(round(mean * count) - 1, count, prob) < SIGNIFICANCE
    if is_significantly_high and MISS_FACTOR * (1 - mean) < 1 - prob:
        return f"The intervals can be trusted, but are wider than they need be: {fact}."
    return f"The intervals can be trusted: {fact}."


def _judge_probabilities(data: "xr.Dataset") -> str:
    """Judge probabilities by Spiegelhalter's (1986) test of the Brier score."""
    from scipy.special import entr, ndtri

    y, p, loss = data["y"].values[:, 0], data["mean"].values[:, 0], data["log_loss"].item()
    baseline_loss = entr(y.mean()) + entr(1 - y.mean())
    fact = (
        f"the log loss on {len(y):,} held-out rows is {loss:.3g}, against {baseline_loss:.3g} "
        "from the classes' shares alone"
    )
    # This is the Brier score less its expectation if the probabilities are right, times the rows.
    excess = np.sum((y - p) * (1 - 2 * p))
    limit = -ndtri(SIGNIFICANCE) * np.sqrt(np.sum((1 - 2 * p) ** 2 * p * (1 - p)))
    if excess > max(limit, 0.1 * np.sum(p * (1 - p))):
        return f"The probabilities are too confident to be trusted: {fact}."
    if len(y) < MIN_ROWS:
        return f"There are too few rows to say whether the probabilities can be trusted: {fact}."
    if excess < -limit:
        return f"The probabilities can be trusted, but are more cautious than they need be: {fact}."
    return f"The probabilities can be trusted: {fact}."
