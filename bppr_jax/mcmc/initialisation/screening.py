"""Screening: a quick look at the data that tells the proposals which inputs to try first.

Without it, a chain among a hundred inert inputs waits thousands of iterations to try the one that
it lacks. Every move corrects for the weights that it proposes with, so the posterior is the same.
"""

import numpy as np

from bppr_jax.model.problem import Problem

MAX_PROMISING = 20
MAX_ROWS = 2000


def screen_inputs(problem: Problem) -> np.ndarray:
    """Return the proposal weights of a problem's inputs."""
    data, rows = problem.data, slice(int(problem.data.num_rows))
    design, y = np.asarray(data.x).T[rows], np.asarray(data.target)[rows]
    return screened_weights(design, y, np.asarray(problem.prior.input_weights))


def screened_weights(design: np.ndarray, y: np.ndarray, prior_weights: np.ndarray) -> np.ndarray:
    """Return the prior weights, with half of their total moved to any promising inputs."""
    is_promising = _forward_selection(design[:MAX_ROWS], y[:MAX_ROWS], prior_weights > 0)
    if not is_promising.any():
        return prior_weights
    promising_weights = is_promising * prior_weights
    return (prior_weights + promising_weights * prior_weights.sum() / promising_weights.sum()) / 2


def _forward_selection(design: np.ndarray, y: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Select inputs one at a time, while a cubic in one explains more than chance would."""
    powers = design.T[:, :, None] ** np.arange(1, 4)
    centred = powers - powers.mean(axis=1, keepdims=True)
    bases, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    # Drop the directions that are not there: all the powers of a dummy are the same column.
    bases *= singular_values[:, None] > 1e-6 * singular_values[:, None, :1]
    is_chosen, residuals = np.zeros(len(bases), bool), y - y.mean()
    # About the largest of as many χ² variables with three degrees of freedom as there are inputs.
    threshold = 2 * np.log(max(allowed.sum(), 1)) + 6
    for _ in range(min(MAX_PROMISING, len(bases))):
        projections = residuals @ bases
        explained = np.where(allowed & ~is_chosen, np.sum(projections**2, axis=1), 0.0)
        best = np.argmax(explained)
        if explained[best] <= threshold * max(np.mean(residuals**2), 1e-12):
            break
        is_chosen[best] = True
        residuals = residuals - bases[best] @ projections[best]
    return is_chosen
