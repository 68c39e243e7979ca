"""A first guess at the latent exceedance: how far beyond its limit each censored response lies.

Chains that began at the limit would learn the kink there, as a rough kernel or a bent ridge, and
these would then hold the latent response at the limit.
"""

import numpy as np

from bppr_jax.mcmc.initialisation.gp_alone import MAX_ROWS, fit_gp_alone
from bppr_jax.model.problem import PriorArrays

NUM_ROUNDS = 8
MIN_EXCEEDANCE = 0.01
PREDICTION_ROWS = 4096  # predicted at a time


def initial_exceedance(
    prior: PriorArrays, x: np.ndarray, y: np.ndarray, censoring: np.ndarray
) -> np.ndarray:
    """Predict the latent response less y, with a GP that is fitted to the uncensored rows.

    `censoring` is -1 or 1 for a row at its lower or upper limit, and otherwise 0. A censored row
    that the GP predicts on the wrong side of its limit joins the fit, just beyond that limit.
    """
    uncensored = np.flatnonzero(censoring == 0)[:MAX_ROWS]
    gp = fit_gp_alone(prior, x[uncensored], y[uncensored], np.ones(len(uncensored)), len(y))
    rows, targets = uncensored, y + 2 * MIN_EXCEEDANCE * censoring
    batches = np.array_split(x, len(x) // PREDICTION_ROWS + 1)
    for _ in range(NUM_ROUNDS):
        weights = np.linalg.solve(
            gp.covariance(x[rows], x[rows]) + np.eye(len(rows)), targets[rows]
        )
        predictions = [gp.covariance(batch, x[rows]) @ weights for batch in batches]
        beyond_limit = censoring * (np.hstack(predictions) - y)
        # Only the worst third of the violations join, since they often mend the others.
        violations = np.setdiff1d(np.flatnonzero(beyond_limit < 0), rows)
        worst_first = violations[np.argsort(beyond_limit[violations])]
        rows = np.r_[rows, worst_first[: min(len(violations) // 3 + 1, 50)]]
    return censoring * np.maximum(beyond_limit, MIN_EXCEEDANCE)
