"""Orthonormal bases for a multivariate response, and what they miss on new rows.

A *component* is one direction of such a basis, and a row's *score* is its coordinate along it. The
*truncation error* is the part of the outputs that the components leave out.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import DataError, DataTypeError, warn
from bppr_jax.data.scaling import EPSILON, root_mean_square

DEFAULT_SHARE = 0.99
# Without noise, the components hold this share of all the variance and the default share of each
# output's. Each costs a fit, so those aims add components only up to this count.
NOISELESS_SHARE, MAX_NOISELESS_COMPONENTS = 0.9999, 12
_NUM_FOLDS = 10
# Loose enough for a basis that was computed in float32 or printed to six digits.
_ORTHOGONALITY_TOLERANCE = 1e-4


class Components(NamedTuple):
    """A basis of C components for D centred outputs, and how well it describes new rows."""

    directions: np.ndarray  # (C, D), orthonormal rows
    truncation_sd: np.ndarray  # (D,): the sd of what the components miss of each output
    held_out_sd: np.ndarray  # (C,): each score's sd on new rows, over its sd on the training rows


def check_num_components(num_components: Any) -> None:
    """Refuse what is neither None, a count nor a share."""
    if num_components is None:
        return
    message = (
        "num_components must be a count of at least 1 or a share of variance in (0, 1], "
        f"not {num_components!r}."
    )
    if isinstance(num_components, bool) or not isinstance(num_components, numbers.Real):
        raise DataTypeError(message)
    largest = np.inf if isinstance(num_components, numbers.Integral) else 1.0
    if not 0 < float(num_components) <= largest:
        raise DataError(message)


def principal_components(centred: np.ndarray, num_components: Any, floor: float) -> Components:
    """Return the leading principal components. Singular values up to `floor` are rounding error."""
    left_vectors, singular, right_vectors = np.linalg.svd(centred, full_matrices=False)
    floor = max(floor, max(centred.shape) * EPSILON * singular[0])
    rank = int(np.clip(np.sum(singular > floor), 1, len(centred) - 1))
    count = count_components(singular[:rank] ** 2, num_components)
    directions = right_vectors[:count]
    # Symmetric outputs tie for the largest entry, and rounding must not choose between them.
    size = np.abs(directions)
    leading = np.argmax(size >= (1 - 1e-6) * size.max(axis=1, keepdims=True), axis=1)
    directions = directions * np.sign(directions[np.arange(count), leading])[:, None]
    if count == rank < len(centred) - 1:
        return Components(directions, _residual_sd(centred, directions), np.ones(count))
    missed, scores = _cross_validate(left_vectors * singular, count)
    held_out_sd = np.linalg.norm(scores, axis=0) / singular[:count]
    return Components(
        directions, root_mean_square(missed @ right_vectors), np.minimum(held_out_sd, 1.0)
    )


def count_components(variances: np.ndarray, num_components: Any) -> int:
    """Return how many of the components with these variances to keep."""
    if isinstance(num_components, numbers.Integral):
        if int(num_components) > len(variances):
            warn(
                f"num_components={num_components}, but y has rank {len(variances)}: "
                f"keeping {len(variances)} component(s)."
            )
        return min(int(num_components), len(variances))
    share = DEFAULT_SHARE if num_components is None else float(num_components)
    if share == 1:
        return len(variances)
    return int(np.sum(np.cumsum(variances[:-1]) < share * variances.sum())) + 1


def count_without_noise(centred: np.ndarray, matters: np.ndarray) -> int:
    """Return how many principal components a deterministic simulator's outputs need.

    An emulator of such outputs is often accurate to a fraction of a percent. Leaving out 1% of the
    variance, which is 10% of the sd, would then be by far its largest error.

    Args:
        matters: The outputs whose variation is more than rounding error.
    """
    _, singular, right = np.linalg.svd(centred, full_matrices=False)
    variances = singular**2
    # Row c holds what the first c + 1 components keep of each output.
    kept = np.cumsum(variances[:, None] * right**2, axis=0)[:, matters]
    # The far tail of a pulse is zero for all practical purposes.
    kept = kept[:, kept[-1] > 1e-12 * kept[-1].max(initial=0)]
    for_each_output = 1 + int(np.argmax(np.all(kept >= DEFAULT_SHARE * kept[-1], axis=1)))
    wanted = max(count_components(variances, NOISELESS_SHARE), for_each_output)
    return max(min(wanted, MAX_NOISELESS_COMPONENTS), count_components(variances, None))


def orthonormal_rows(basis: Any, absent: np.ndarray) -> np.ndarray:
    """Check a user's (D, C) basis, and return its columns as rows of unit length.

    `absent` marks the outputs that are missing in every row. The rows are zero on those, and on
    the others they span what the basis spans.
    """
    matrix, num_outputs = np.asarray(basis), len(absent)
    if matrix.dtype.kind not in "biuf":
        raise DataTypeError(f"basis must be an array of real numbers, not of {matrix.dtype}.")
    matrix = matrix.astype(np.float64)
    if matrix.ndim != 2 or len(matrix) != num_outputs or not 1 <= matrix.shape[1] <= num_outputs:
        raise DataError(
            f"basis has shape {matrix.shape}, but needs one row for each of y's {num_outputs} "
            f"outputs and between 1 and {num_outputs} columns."
        )
    matrix[absent[:, None] & np.isnan(matrix)] = 0.0
    usable = np.isfinite(matrix).all(axis=0) & matrix.any(axis=0)
    if not usable.all():
        raise DataError(
            f"basis column {np.argmin(usable)} is zero or holds NaN or inf. Correct or drop it."
        )
    unit = matrix / (root_mean_square(matrix) * np.sqrt(num_outputs))
    overlap = np.abs(np.triu(unit.T @ unit, 1))
    if overlap.max() > _ORTHOGONALITY_TOLERANCE:
        first, second = np.unravel_index(overlap.argmax(), overlap.shape)
        raise DataError(
            f"basis columns {first} and {second} are not orthogonal (cosine {overlap.max():.2g}). "
            "Pass numpy.linalg.qr(basis).Q, which spans the same space."
        )
    exact, triangle = np.linalg.qr(unit[~absent])
    directions = np.zeros((len(triangle), num_outputs))
    directions[:, ~absent] = (exact * np.copysign(1, np.diag(triangle))).T
    return directions


def given_components(centred: np.ndarray, directions: np.ndarray, floor: float) -> Components:
    """Return the user's directions, without those along which the outputs do not vary."""
    floor = max(floor, max(centred.shape) * EPSILON * float(np.linalg.norm(centred)))
    varies = np.linalg.norm(centred @ directions.T, axis=0) > floor
    if not varies.any():
        raise DataError("y does not vary along any column of basis. Give a basis that spans y.")
    if not varies.all():
        warn(
            f"y does not vary along basis column(s) {np.flatnonzero(~varies).tolist()}, "
            "which are dropped."
        )
    directions = directions[varies]
    return Components(directions, _residual_sd(centred, directions), np.ones(len(directions)))


def _residual_sd(centred: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the truncation error of a basis that was not fitted to noise.

    The factor allows for the mean, which was estimated from the same rows.
    """
    num_rows = len(centred)
    residual = centred - (centred @ directions.T) @ directions
    return root_mean_square(residual) * np.sqrt((num_rows + 1) / (num_rows - 1))


def _cross_validate(coordinates: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's residual and scores under components that were computed without it.

    Components overfit the noise of the rows that they came from, so the residuals of those rows are
    too small. The work is done in the coordinates of the full decomposition, of which there are
    at most min(n, D).
    """
    num_rows = len(coordinates)
    missed, scores = np.empty_like(coordinates), np.zeros((num_rows, count))
    # A fixed shuffle, because the rows of a designed experiment are often periodic.
    folds = np.random.default_rng(0).permutation(num_rows) % _NUM_FOLDS
    for fold in np.unique(folds):
        held = folds == fold
        mean = coordinates[~held].mean(axis=0)
        train, test = coordinates[~held] - mean, coordinates[held] - mean
        kept = min(count, len(train) - 1)
        axes = np.linalg.eigh(train.T @ train).eigenvectors[:, ::-1][:, :kept]
        scores[held, :kept] = test @ axes
        missed[held] = test - scores[held, :kept] @ axes.T
    return missed, scores
