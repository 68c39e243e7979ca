"""The first runs of a study: a Latin hypercube that is also even in pairs and sets of inputs.

A *run* is one setting of a simulator's inputs, and the *space* holds each input's distribution. A
*point* of the unit cube holds a run's cumulative probabilities under those.
"""

import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.space.copula import GaussianCopula, to_scores
from bppr_jax.data.space.joint import FORMS, JointDistribution
from bppr_jax.data.space.marginals import Levels, Marginal, Uniform, Whole

if TYPE_CHECKING:
    import pandas as pd

MAX_COUNT = 1_000_000
# On more runs, lowering the discrepancy by swaps no longer catches up with a Sobol sequence.
MAX_SWAPPED = 128
# Larger designs are decorrelated until no correlation exceeds MAX_CORRELATION, or for MAX_PASSES.
MAX_CORRELATION, MAX_PASSES = 0.03, 20
# A column of a Sobol sequence is shuffled if it depends on another by MAX_DEPENDENCE times the sd
# of a random correlation. Only the first MAX_COMPARED are compared, and any later one is shuffled.
MAX_DEPENDENCE, MAX_COMPARED = 3.0, 500
# The swaps that are tried for each repeated run, and in all.
SWAPS_PER_REPEAT, MAX_SWAPS = 300, 1_000_000
MAX_REDRAWS = 50


def first_runs(space: JointDistribution, count: int, rng: np.random.Generator) -> "pd.DataFrame":
    """Return `count` different runs that are spread evenly over the space."""
    if not space:
        raise ValueError(f"space has no inputs. Give each one {FORMS}.")
    if count > MAX_COUNT:
        raise ValueError(f"count is {count:,}, and the limit is {MAX_COUNT:,}.")
    advice = _advice_on_lists(space)
    sizes = list(map(_num_equally_likely_values, space.marginals))
    is_grid = all(sizes)
    if is_grid and count > math.prod(sizes):
        raise _too_few_runs(count, math.prod(sizes), advice)
    if advice:
        warn(advice)
    points = _latin_points(count, len(space), rng)
    if space.correlations:
        points = _correlated(points, space.copula)
    # Only whole numbers and levels can repeat.
    if space.ppf(points).duplicated().any() and not _swap_repeats_away(space, points, rng):
        points = _balanced_grid(sizes, count, rng) if is_grid else _redraw(space, points, rng)
    return space.ppf(points)


def _advice_on_lists(space: JointDistribution) -> str:
    """Return advice if a list of two numbers was probably meant as a range, and otherwise ""."""
    if not (names := space.suspected_ranges):
        return ""
    lower, upper = space.marginals[space.names.index(names[0])].given()
    return (
        f"In space, {listing(names, 4)} will take only two values, since a list holds levels. A "
        f"range is a tuple, such as {(lower, upper)}. If two levels are meant, list the larger "
        "first."
    )


def _too_few_runs(count: int, available: int, advice: str = "") -> ValueError:
    advice = advice or "Ask for fewer, and repeat them yourself if you want replicates."
    return ValueError(
        f"count is {count:,}, but the space has only {available:,} different runs. {advice}"
    )


def _num_equally_likely_values(marginal: Marginal) -> int:
    """Return how many values a distribution has if they are finite and equally likely, or 0."""
    if isinstance(marginal, Levels | Whole):
        return len(marginal.given())
    return int(isinstance(marginal, Uniform) and marginal.lower == marginal.upper)


def _latin_points(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return one point in the middle of each of `count` equal slices of every input."""
    from scipy.stats import qmc

    if count <= MAX_SWAPPED and size > 1:
        # The centred discrepancy, which the swaps lower, sums over every set of inputs.
        engine = qmc.LatinHypercube(size, scramble=False, optimization="random-cd", rng=rng)
        return engine.random(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # the ranks restore them
        points = _slice_middles(qmc.Sobol(size, rng=rng).random(count))
    if size == 1:
        return points
    _shuffle_dependent_columns(points, rng)
    return _decorrelated(points, rng)


def _slice_middles(points: np.ndarray) -> np.ndarray:
    """Return the Latin hypercube whose columns are in the same order as those of `points`."""
    return (np.argsort(np.argsort(points, axis=0), axis=0) + 0.5) / len(points)


def _shuffle_dependent_columns(points: np.ndarray, rng: np.random.Generator) -> None:
    """Shuffle, in place, each column that depends on an earlier one more than random numbers do.

    With many inputs for its length, a Sobol sequence has pairs that lie along stripes or crosses.
    Those show in the correlations of the columns and of their squares.
    """
    count, size = points.shape
    centred = points[:, :MAX_COMPARED] - 0.5
    is_dependent = np.ones(size, bool)
    correlations = np.abs(np.corrcoef(np.hstack([centred, centred**2]).T))
    by_pair = correlations.reshape(2, centred.shape[1], 2, -1).max(axis=(0, 2))
    for column in range(centred.shape[1]):
        earlier = by_pair[column, :column][~is_dependent[:column]]
        is_dependent[column] = np.any(earlier > MAX_DEPENDENCE / np.sqrt(count))
    points[:, is_dependent] = rng.permuted(points[:, is_dependent], axis=0)


def _decorrelated(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Reorder the columns of a Latin hypercube to remove their correlations.

    Each pass takes the order of the nearest matrix with orthogonal columns, much as Iman and
    Conover (1982) do. A design that needs no pass keeps the evenness of its Sobol sequence.
    """
    count, size = points.shape
    for _ in range(MAX_PASSES):
        if size < count and np.abs(np.corrcoef(points.T) - np.eye(size)).max() <= MAX_CORRELATION:
            break
        # The jitter parts two columns that are equal, which no linear map could.
        jittered = points + rng.uniform(-0.5, 0.5, points.shape) / count
        left, _, right = np.linalg.svd(jittered - jittered.mean(axis=0), full_matrices=False)
        points = _slice_middles(left[:, : count - 1] @ right[: count - 1])
    return points


def _correlated(points: np.ndarray, copula: GaussianCopula) -> np.ndarray:
    """Reorder some columns of a Latin hypercube so that it has the copula's correlations.

    This is the method of Iman and Conover (1982), repeated while it brings the correlations nearer.
    """
    columns = copula.correlated
    wanted = copula.marginal(columns)
    if len(points) <= 2 * len(columns):  # Too few runs have no reliable correlations to remove.
        return _slice_middles(copula.correlate(points))
    points, least_error = points.copy(), np.inf
    for _ in range(MAX_PASSES):
        scores = to_scores(points[:, columns])
        present = np.corrcoef(scores.T) + 1e-9 * np.eye(len(columns))
        uncorrelated = np.linalg.solve(np.linalg.cholesky(present), scores.T).T
        reordered = _slice_middles(wanted.scores(uncorrelated))
        error = np.abs(np.corrcoef(to_scores(reordered).T) - wanted.covariance).max()
        if error >= least_error:
            break
        points[:, columns], least_error = reordered, error
    return points


def _swap_repeats_away(
    space: JointDistribution, points: np.ndarray, rng: np.random.Generator
) -> bool:
    """Swap entries within the columns of `points`, in place, and say whether no run is repeated.

    Every column keeps its values, so the levels stay balanced.
    """
    columns = zip(space.marginals, points.T, strict=True)
    runs = list(map(tuple, np.column_stack([m.ppf(u) for m, u in columns]).tolist()))
    counts = Counter(runs)
    pending = [row for row, run in enumerate(runs) if counts[run] > 1]
    for _ in range(min(SWAPS_PER_REPEAT * len(pending), MAX_SWAPS)):
        while pending and counts[runs[pending[-1]]] == 1:
            pending.pop()
        if not pending:
            break
        row, other, column = pending[-1], int(rng.integers(len(runs))), rng.integers(len(space))
        first, second = list(runs[row]), list(runs[other])
        first[column], second[column] = second[column], first[column]
        if counts[tuple(first)] and counts[tuple(second)]:
            continue
        # A swap that only moves the repeat is taken too, which leads out of dead ends.
        counts.subtract([runs[row], runs[other]])
        runs[row], runs[other] = tuple(first), tuple(second)
        counts.update([runs[row], runs[other]])
        points[[row, other], column] = points[[other, row], column]
        pending.append(other)
    return max(counts.values()) == 1


def _balanced_grid(sizes: list[int], count: int, rng: np.random.Generator) -> np.ndarray:
    """Return different points of a grid, with balanced levels, however much of it they fill.

    Every input cycles through its levels. It slips by one whenever it would otherwise repeat a
    combination with the inputs before it.
    """
    points, period = np.empty((count, len(sizes))), 1
    steps = np.arange(count)
    for column, size in enumerate(sizes):
        within_period = steps % min(period * size, count)
        slips = within_period // min(math.lcm(period, size), count)
        points[:, column] = (rng.permutation(size)[(within_period + slips) % size] + 0.5) / size
        period *= size
    return rng.permutation(points)


def _redraw(space: JointDistribution, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replace repeated runs at random, where the likeliest values must repeat in a hypercube."""
    count = len(points)
    for _ in range(MAX_REDRAWS):
        fresh = space.copula.correlate(rng.random((max(count, 1024), len(space))))
        points = np.vstack([points, fresh])
        points = points[~space.ppf(points).duplicated().to_numpy()][:count]
        if len(points) == count:
            return points
    raise _too_few_runs(count, len(points))
