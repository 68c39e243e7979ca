"""Draws of f from the prior.

A tiny τ switches the likelihood off, so that the sampler visits ridges as the prior does, singular
states excluded. The coefficients' prior scales with σ√τ, so each draw is then rescaled.

τ is the prior variance of the coefficients over the noise variance σ². A job is the data and the
options of a fit.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.config.intake import prepare_job
from bppr_jax.config.job import Job
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.tables import as_table
from bppr_jax.mcmc.moves.jumps import death
from bppr_jax.model.prior import Prior
from bppr_jax.posterior.function.terms import sum_terms
from bppr_jax.run.fitting.runner import complete_runs

NUM_CHAINS = 4
# The iterations between two draws, and before the first, in mean lifetimes of a ridge.
SPACING, WARMUP = 4, 20


def prior_draws(
    X: Any,
    X_new: Any = None,
    *,
    sigma: float,
    num_draws: int = 200,
    preset: str = "default",
    prior: Prior | None = None,
    categorical: Any = None,
    seed: int = 0,
) -> np.ndarray:
    """Return nearly independent draws of f from the prior, of shape (draw, m).

    The model is the ridges alone, since a Gaussian process's kernel and any transform of X come
    from the data.
    Where the intercept has a flat prior, as it has except under "paper", each draw has mean zero
    over the rows of X.

    Args:
        X: The training inputs, on which the prior depends through its scaling and its knots.
        X_new: Where to evaluate the draws; by default at X.
        sigma: The noise sd. Its prior is improper, so it has to be stated; f scales with it.
        num_draws: How many functions to draw.
        preset, prior, categorical, seed: As for `bppr_jax.fit`.
    """
    from scipy.stats import invgamma

    if isinstance(sigma, bool) or not isinstance(sigma, Real):
        raise TypeError(f"sigma must be a number, not {sigma!r}.")
    if not 0 < float(sigma) < math.inf:
        raise ValueError(f"sigma must be positive and finite, not {sigma!r}.")
    num_draws = whole_number("num_draws", num_draws, 1)
    y = np.linspace(-1, 1, as_table(X, "X").num_rows)  # any response that varies round zero
    job = prepare_job(
        X, y, preset=preset, prior=prior, background=False, categorical=categorical, seed=seed
    )
    training = job.inputs.design(job.codes)
    design = training if X_new is None else job.inputs.encode(X_new)

    (run,) = complete_runs([_without_likelihood(job, num_draws)], progress_bar=False)
    draws = run.posterior.function.ridges[0]
    tau_prior = invgamma(job.options.prior.tau_shape, scale=job.options.prior.tau_scale)
    ridge_prior = job.options.method.ridge_prior
    # τ is drawn from its truncated prior by inverting the distribution function.
    mass = tau_prior.cdf(ridge_prior.max_tau(len(y)))
    if ridge_prior.has_flat_intercept:
        draws = draws._replace(intercept=0 * draws.intercept)
        draws = draws._replace(intercept=-sum_terms(draws, training).mean(axis=1))
    tau = tau_prior.ppf(mass * np.random.default_rng(seed).random(len(draws.tau)))
    factor = float(sigma) / np.asarray(draws.sigma) * np.sqrt(tau) / np.sqrt(draws.tau)
    with np.errstate(over="ignore", invalid="ignore"):
        values = (factor[:, None] * sum_terms(draws, design))[:num_draws]
    if not np.isfinite(values).all():
        raise ValueError(
            "Some draws overflow. Check the values and units of X_new and sigma, or raise the "
            "prior's tau_shape."
        )
    return values


def _without_likelihood(job: Job, num_draws: int) -> Job:
    """Return the job with τ fixed near zero, and with enough iterations for so many draws."""
    prior: Any = job.options.prior
    weights = {entry.move: entry.weight for entry in job.options.method.schedule}
    death_rate = weights[death] / sum(weights.values())
    lifetime = math.ceil(max(min(prior.mean_ridges, prior.max_ridges), 2) / death_rate)
    options = replace(
        job.options,
        prior=replace(prior, tau_shape=1e10, tau_scale=1e-10),
        warps=False,
        num_chains=NUM_CHAINS,
        num_warmup=WARMUP * lifetime,
        max_warmup=WARMUP * lifetime,
        num_samples=math.ceil(num_draws / NUM_CHAINS) * SPACING * lifetime,
        thinning=SPACING * lifetime,
    )
    return replace(job, options=options)
