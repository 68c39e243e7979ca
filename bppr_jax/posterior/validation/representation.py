"""Whether the rows that cross-validation holds out are like new points of the domain.

They are not if each has a close neighbour among the rows that were fitted, as on a one-at-a-time
sweep or an optimiser's path. The folds' errors are then far smaller than those of new runs.

The *domain* is the distribution that is assumed for the inputs. *Codes* are rows of inputs, with
numbers as they are and categories as level indices. The *design* is the matrix of standardised
inputs and dummies. One run of a simulator may give several rows, such as one for each time.
"""

from typing import NamedTuple

import numpy as np

from bppr_jax.data import InputEncoding
from bppr_jax.data.errors import listing
from bppr_jax.data.repeats import input_groups
from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior

# The number of points of the domain, and the most held-out rows of a fold, that are compared.
NUM_POINTS = 128
# The folds do not represent the domain if its points have this many times the held-out rows'
# predictive sd, or lie this many times as far from the nearest fitted row.
MAX_SD_RATIO, MAX_DISTANCE_RATIO = 2.5, 3.0
# With more numeric inputs than this, the search for runs of several rows is skipped.
MAX_INPUTS = 50


class Comparison(NamedTuple):
    """One fold's predictive sds and distances, at its held-out rows and over the domain."""

    held_out_sd: np.ndarray  # (rows, output)
    domain_sd: np.ndarray
    held_out_distance: np.ndarray  # (rows,): to the nearest row that was fitted
    domain_distance: np.ndarray

    @classmethod
    def of(cls, fold: Posterior, held_out: np.ndarray, domain: np.ndarray) -> "Comparison":
        """Compare the codes of the held-out rows with those of the domain's points."""
        from scipy.spatial.distance import cdist

        chosen = np.linspace(0, len(held_out) - 1, min(len(held_out), NUM_POINTS)).astype(int)
        codes = np.vstack([held_out[chosen], domain])
        sd = predict.moments(fold, codes)[1]
        design = fold.inputs.design(codes)
        # A dummy is left as it is, or a rare level would outweigh every other input.
        scale = np.where(fold.inputs.is_dummy, 1.0, design[len(chosen) :].std(axis=0))
        scale = np.where(scale > 0, scale, 1.0)
        distances = cdist(design / scale, fold.design / scale).min(axis=1)
        return cls(*np.split(sd, [len(chosen)]), *np.split(distances, [len(chosen)]))


def ratios(comparisons: list[Comparison]) -> tuple[float, float]:
    """Return the domain's mean predictive sd and distance, each over that of the held-out rows."""
    pooled = Comparison(*map(np.concatenate, zip(*comparisons, strict=True)))
    held_out_sd, domain_sd = pooled.held_out_sd.mean(axis=0), pooled.domain_sd.mean(axis=0)
    varies = held_out_sd > 0
    if not varies.any():
        return 1.0, 1.0
    distance = pooled.domain_distance.mean()
    distance_ratio = distance / max(pooled.held_out_distance.mean(), 1e-6 * distance, 1e-300)
    return float(np.median(domain_sd[varies] / held_out_sd[varies])), float(distance_ratio)


def why_unrepresentative(
    inputs: InputEncoding,
    codes: np.ndarray,
    folds: np.ndarray,
    sd_ratio: float,
    distance_ratio: float,
) -> str:
    """Say why the folds do not represent the domain, and what to do; or return ""."""
    if names := split_runs(inputs, codes, folds):
        return (
            f"held-out rows share their values of {listing(names, 6)} with rows that were fitted, "
            "as the rows of one run do. Keep such rows together with groups, or test on new runs"
        )
    if sd_ratio > MAX_SD_RATIO:
        fact = (
            f"the predictive sd over the domain is {sd_ratio:.3g} times that at the held-out rows"
        )
    elif distance_ratio > MAX_DISTANCE_RATIO:
        factor = f"{distance_ratio:.3g} times" if distance_ratio < 1000 else "far"
        fact = f"held-out rows lie {factor} nearer to a fitted row than points of the domain do"
    else:
        return ""
    return (
        f"{fact}. Test on a design that fills the space, or keep related rows together with groups"
    )


def split_runs(inputs: InputEncoding, codes: np.ndarray, folds: np.ndarray) -> list[str]:
    """Return the inputs that identify a run, if runs have several rows that the folds split up.

    A run is a combination of two or more numeric inputs that several rows share, while they differ
    in another input such as the time. The combinations of a grid are not runs.
    """
    numeric = np.flatnonzero([feature.kind == "numeric" for feature in inputs.features])
    if not 2 <= len(numeric) <= MAX_INPUTS:
        return []
    # Each input's distinct values are numbered from 0.
    value_ids = np.column_stack([input_groups(codes[:, [column]]) for column in numeric])
    num_values = value_ids.max(axis=0) + 1
    num_distinct = input_groups(codes).max() + 1
    for chosen in _candidate_sets(value_ids):
        runs = np.unique(value_ids[:, chosen], axis=0, return_inverse=True)[1].ravel()
        num_runs = runs.max() + 1
        # In a grid or a sweep, each value of an input comes with many values of the others.
        identifies_runs = np.count_nonzero(2 * num_values[chosen] > num_runs) >= 2
        if identifies_runs and 2 * num_runs <= num_distinct:
            run_fold_pairs = np.unique(np.column_stack([runs, folds]), axis=0)
            is_split = np.bincount(run_fold_pairs[:, 0]) > 1
            if np.mean(is_split[runs]) > 0.5:
                return [inputs.names[column] for column in numeric[chosen]]
    return []


def _candidate_sets(value_ids: np.ndarray) -> list[np.ndarray]:
    """Return masks of inputs: for each input, all those whose values it determines."""
    masks = []
    for ids in value_ids.T:
        first_rows = np.unique(ids, return_index=True)[1]
        masks.append(np.all(value_ids == value_ids[first_rows[ids]], axis=0))
    return [mask for mask in np.unique(masks, axis=0) if mask.sum() >= 2]
