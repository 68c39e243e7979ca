"""The first runs of a study: a Latin hypercube that is also even in pairs and sets of inputs."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.data.space.space import FORMS, Space

if TYPE_CHECKING:
    import pandas as pd

MAX_COUNT = 1_000_000
# On more runs, swaps no longer catch up with a Sobol sequence.
MAX_SWAPPED = 128
REDRAWS = 50


def first_runs(space: Space, count: int, rng: np.random.Generator) -> "pd.DataFrame":
    if not space:
        raise ValueError(f"space has no inputs. Give each one {FORMS}.")
    if count > MAX_COUNT:
        raise ValueError(f"count is {count:,}, and the limit is {MAX_COUNT:,}.")
    points = _latin_points(count, len(space), rng)
    runs = space.ppf(points)
    if not runs.duplicated().any():
        return runs
    # Only whole numbers and levels can repeat. A repeat gives way to a run that is not yet there.
    for _ in range(REDRAWS):
        points = np.vstack([points, rng.random((max(count, 1024), len(space)))])
        points = points[~space.ppf(points).duplicated().to_numpy()][:count]
        if len(points) == count:
            return space.ppf(points)
    raise ValueError(
        f"count is {count:,}, but the space has only {len(points):,} different runs. Ask for "
        "fewer, and repeat them yourself if you want replicates."
    )


def _latin_points(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """One point in the middle of each of `count` equal slices of every input."""
    from scipy.stats import qmc

    if count <= MAX_SWAPPED and size > 1:
        # The centred discrepancy, which the swaps lower, sums over every set of inputs.
        engine = qmc.LatinHypercube(size, scramble=False, optimization="random-cd", rng=rng)
        return engine.random(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # the ranks restore them
        points = qmc.Sobol(size, rng=rng).random(count)
    return (np.argsort(np.argsort(points, axis=0), axis=0) + 0.5) / count
