"""What to tell a user whose chains do not agree, and the warnings that end a fit."""

import warnings
from collections.abc import Sequence

import numpy as np

from bppr_jax.posterior.convergence.agreement import (
    MAX_MC_ERROR,
    MAX_MEDIAN_RHAT,
    MIN_DRAWS,
    Agreement,
    assess,
)
from bppr_jax.posterior.draws import Posterior

# If more than this share of the draws have `max_ridges` ridges, that limit shapes the fit.
PRESSING_SHARE = 0.05
NEXT_PRESET = {"paper": "default", "quick": "default", "default": "thorough"}


class ConvergenceWarning(UserWarning):
    """The predictions of a fit cannot be trusted yet."""


def warn_if_doubtful(
    posteriors: Sequence[Posterior], stacklevel: int, labels: Sequence[str] | None = None
) -> None:
    """Warn of fits that have not converged, or that press against their limit on ridges.

    Each warning starts with its fit's entry of `labels`, if those are given.
    """
    assess([posterior for posterior in posteriors if posterior.num_chains > 1])
    for posterior, label in zip(posteriors, labels or [""] * len(posteriors), strict=True):
        limit = posterior.settings.prior.max_ridges
        share = np.mean(posterior.num_ridges == limit, axis=(0, 1)).max()
        # A single-index model is at its limit by design.
        if share > PRESSING_SHARE and limit != 1:
            warnings.warn(
                f"{label}The chains press against max_ridges={limit}: {share:.0%} of the draws "
                "have that many ridges. Raise it with prior=Prior(max_ridges=...), unless you "
                "meant it.",
                stacklevel=stacklevel + 1,
            )
        if posterior.num_chains > 1:
            (agreement,) = assess([posterior])
            has_large_error = max(agreement.errors) > MAX_MC_ERROR
            if has_large_error or (agreement.can_be_judged and not agreement.is_stable):
                message = label + advice(agreement)
                warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def advice(agreement: Agreement) -> str:
    """Say why a fit has not converged, and what to do about it."""
    if agreement.posterior.num_chains < 2:
        return "Run more: one chain cannot show convergence. Fit with num_chains=4 or more."
    if agreement.posterior.num_draws < MIN_DRAWS:
        return "Run more: there are too few draws to judge. Raise num_samples, or call resume()."
    return f"Run more: {'; '.join(_reasons(agreement))}. {_remedy(agreement)}"


def _reasons(agreement: Agreement) -> list[str]:
    """Return each way in which the chains fall short."""
    reasons = []
    if chains := agreement.poor_chains:
        names = " and ".join(map(str, chains))
        subject = f"chains {names} predict" if len(chains) > 1 else f"chain {names} predicts"
        reasons.append(f"{subject} left-out rows clearly worse than the others")
    if agreement.median_rhat > MAX_MEDIAN_RHAT:
        reasons.append(
            f"the chains disagree about f (its median R-hat is {agreement.median_rhat:.2f}, and "
            f"the limit is {MAX_MEDIAN_RHAT})"
        )
    if max(agreement.errors) > MAX_MC_ERROR:
        reasons.append(
            "the pooled prediction is not stable (its Monte Carlo error is "
            f"{max(agreement.errors):.2f} posterior sd, and the limit is {MAX_MC_ERROR:.2f})"
        )
    return reasons


def _remedy(agreement: Agreement) -> str:
    """Return what to try. More chains are never the answer, since each would be as poor."""
    settings, errors = agreement.posterior.settings, agreement.errors
    length = settings.num_warmup + settings.num_samples
    warmup = f"num_warmup={max(2 * length, 8000)}"
    if errors.between <= MAX_MC_ERROR < errors.falling:
        return f"Sigma is still falling, as is usual when y has little noise. Fit with {warmup}."
    remedy = f"Fit with {warmup} and num_samples={4 * settings.num_samples}"
    if settings.preset in NEXT_PRESET:
        remedy = f'Use preset="{NEXT_PRESET[settings.preset]}"'
    return (
        f"{remedy}. If the chains still disagree, the posterior has separate modes: validate() "
        "then shows whether their pooled prediction is good enough."
    )
