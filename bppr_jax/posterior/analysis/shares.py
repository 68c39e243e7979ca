"""How a fit divides y among its ridges, its Gaussian process and its noise.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. Its *unit* is the size, on y's scale, of one unit of the standardised response.
`settings.background` says whether the fit may have a GP.
"""

import numpy as np

from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.evaluation import evaluate_in_numpy
from bppr_jax.posterior.function.terms import sum_terms

# σ is poorly known if the ends of its 95% interval differ by the factor WIDE_RATIO, and the upper
# end is above SMALL_SHARE of y's sd.
WIDE_RATIO, SMALL_SHARE = 5.0, 0.02
# It is also poorly known if that end is above LARGE_SHARE, and there are so few rows for each
# input that a rough f would look like noise.
LARGE_SHARE, FEW_ROWS_PER_INPUT = 0.2, 15
# The ridges' share of f is measured on this many training rows.
NUM_ROWS = 64


def ridge_share(posterior: Posterior, component: int | None = None) -> float:
    """Return the ridges' share of the variance of the mean of f, at some of the training rows.

    It is their covariance with f over the variance of f, so the Gaussian process has the rest.
    """
    count, units = len(posterior.codes), posterior.units
    codes = posterior.codes[np.linspace(0, count - 1, min(count, NUM_ROWS)).astype(int)]
    design, covariance, variance = posterior.inputs.design(codes), 0.0, 0.0
    for index in range(len(units)) if component is None else [component]:
        ridges = sum_terms(posterior.function.ridges[index], design).mean(axis=0)
        f = condensing.mixture(posterior, index).mean(design, np, evaluate_in_numpy)
        moments = np.cov(ridges, f) * (units[index] / units.max()) ** 2
        covariance, variance = covariance + moments[0, 1], variance + moments[1, 1]
    return float(np.clip(covariance / variance, 0, 1)) if variance > 0 else 1.0


def noise_advice(posterior: Posterior) -> str:
    """Return advice if the fit cannot tell noise from signal, and otherwise ""."""
    settings, codes = posterior.settings, posterior.codes
    estimates_noise = settings.likelihood == "gaussian" and posterior.noise.rows.noise_sd is None
    if not (estimates_noise and settings.background and posterior.units.any()):
        return ""
    relative_units = posterior.units / posterior.units.max()
    shares = np.linalg.norm(posterior.function.sigma * relative_units, axis=1) / np.linalg.norm(
        relative_units
    )
    lower, upper = np.quantile(shares, [0.025, 0.975])
    has_few_rows = len(codes) <= FEW_ROWS_PER_INPUT * codes.shape[1]
    is_wide = upper > WIDE_RATIO * lower and upper > SMALL_SHARE
    is_poorly_known = is_wide or (has_few_rows and upper > LARGE_SHARE)
    # Rows with the same inputs measure the noise directly, so they need no advice.
    if not is_poorly_known or len(np.unique(codes, axis=0)) < len(codes):
        return ""
    return (
        f"These rows cannot tell noise from signal: sigma may be {lower:.1%} to {upper:.0%} of "
        "y's sd. If y has no noise, say so with noise_sd=0."
    )
