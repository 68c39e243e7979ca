"""How a fit shares y among its ridges, its background and its noise."""

import numpy as np

from bppr_jax.posterior import condensing
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.evaluation import evaluate_in_numpy
from bppr_jax.posterior.function.terms import sum_terms

# σ is poorly known if the ends of its 95% interval differ by the factor WIDE, and the upper end is
# above the share NOTICEABLE of y's sd.
WIDE, NOTICEABLE = 5.0, 0.02
# It is also poorly known if that end is above the share LARGE, and there are so few rows for each
# input that a rough f would look like noise.
LARGE, FEW_ROWS_AN_INPUT = 0.2, 15
# The ridges' share of f is measured on so many training rows.
NUM_ROWS = 64


def ridge_share(posterior: Posterior, component: int | None = None) -> float:
    """The ridges' part in the variance of the mean of f, at some of the training rows.

    It is their covariance with f over its variance, so the background has the rest.
    """
    count, units = len(posterior.codes), posterior.units
    codes = posterior.codes[np.linspace(0, count - 1, min(count, NUM_ROWS)).astype(int)]
    design, carried, whole = posterior.inputs.design(codes), 0.0, 0.0
    for c in range(len(units)) if component is None else [component]:
        ridges = sum_terms(posterior.function.ridges[c], design).mean(axis=0)
        f = condensing.mixture(posterior, c).mean(design, np, evaluate_in_numpy)
        moments = np.cov(ridges, f) * (units[c] / units.max()) ** 2
        carried, whole = carried + moments[0, 1], whole + moments[1, 1]
    return float(np.clip(carried / whole, 0, 1)) if whole > 0 else 1.0


def noise_advice(posterior: Posterior) -> str:
    """Return advice if the fit cannot tell noise from signal, and otherwise ""."""
    settings, codes = posterior.settings, posterior.codes
    unknown = settings.likelihood == "gaussian" and posterior.noise.rows.noise_sd is None
    if not (unknown and settings.background and posterior.units.any()):
        return ""
    sizes = posterior.units / posterior.units.max()
    shares = np.linalg.norm(posterior.function.sigma * sizes, axis=1) / np.linalg.norm(sizes)
    lower, upper = np.quantile(shares, [0.025, 0.975])
    few = len(codes) <= FEW_ROWS_AN_INPUT * codes.shape[1]
    doubtful = (upper > WIDE * lower and upper > NOTICEABLE) or (few and upper > LARGE)
    # Repeated runs show the noise itself.
    if not doubtful or len(np.unique(codes, axis=0)) < len(codes):
        return ""
    return (
        f"These rows cannot tell noise from signal: sigma may be {lower:.1%} to {upper:.0%} of "
        "y's sd. If y has no noise, say so with noise_sd=0."
    )
