"""The verdict on a fit's convergence, computed quickly enough for every fit of a large batch.

f is compared as *scores*, its standardised values, at a few points.
"""

import warnings
from typing import Literal, NamedTuple

import numpy as np

from bppr_jax.posterior.convergence.agreement import (
    Agreement,
    normal_scores,
    rank_normalised_rhat,
    split_chains,
)

# Chains have converged if every judged quantity has at most this R-hat and at least this ESS.
MAX_RHAT, MIN_ESS = 1.05, 100

Verdict = Literal["converged", "stable", "run_longer"]


class Judgement(NamedTuple):
    """A verdict, with the medians over the points of f's R-hat and bulk effective sample size."""

    verdict: Verdict
    rhat: float
    ess: float


def judge(agreement: Agreement) -> Judgement:
    """Return the verdict on the chains."""
    if not agreement.can_be_judged:
        return Judgement("run_longer", np.nan, np.nan)
    by_name = [draws.reshape(*draws.shape[:2], -1) for draws in judged_draws(agreement).values()]
    ess = _bulk_ess(np.concatenate(by_name, axis=2))
    rhat = np.append(agreement.rhat, rank_normalised_rhat(np.concatenate(by_name[1:], axis=2)))
    verdict: Verdict = "converged"
    if not agreement.is_stable:
        verdict = "run_longer"
    elif np.any(rhat > MAX_RHAT) or np.any(ess < MIN_ESS):
        verdict = "stable"
    return Judgement(verdict, agreement.median_rhat, float(np.median(ess[: agreement.rhat.size])))


def judged_draws(agreement: Agreement) -> dict[str, np.ndarray]:
    """Return the draws of f, and of the scalars about which converged chains must agree too."""
    scalars = agreement.posterior.scalars
    return {"f": agreement.scores} | {
        name: 1.0 * scalars[name] for name in scalars if name != "tau"
    }


def _bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return the bulk ESS of draws (chain, draw, quantity). A constant counts every draw."""
    # In a notebook without ipywidgets, importing NumPyro warns about its progress bar.
    with warnings.catch_warnings(action="ignore"):
        from numpyro.diagnostics import effective_sample_size

    total = draws.shape[0] * draws.shape[1]
    with np.errstate(all="ignore"):
        ess = effective_sample_size(normal_scores(split_chains(draws)))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.abs(ess), total)
