"""The outputs of which a fit can say little, because its components leave their variation out.

Several outputs are fitted through a few *components*, usually their leading principal components,
which *loadings* take back to the outputs. The *truncation error* is the part of the outputs that
the components leave out. An output is *absent* if it is missing in every training row.
"""

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.scaling import center_and_scale, varies_by_rounding
from bppr_jax.posterior.draws import Posterior

# An output is poorly represented if the components miss this share of its signal.
POOR_SHARE = 0.1
# It is lost, and gets no Sobol indices, if they miss this share.
LOST_SHARE = 0.5
# Among more outputs than this, which form a curve or a field, one whose sd is under this share of
# the largest is a quiet part. Its loss is usual, and more components seldom prevent it.
MANY_OUTPUTS, QUIET_SHARE = 20, 0.03
# The noise's variance is only estimated, so it is allowed to be this much larger.
NOISE_ALLOWANCE = 1.5


def missed_shares(posterior: Posterior) -> np.ndarray:
    """Return the share of each output's variance, apart from noise, that the components miss."""
    response = posterior.response
    truncation_sd = np.nan_to_num(response.truncation_sd) / response.output_scale
    if not truncation_sd.any():
        return np.zeros(len(truncation_sd))
    unit = response.component_sd.max()
    kept = np.sum((response.loadings / response.output_scale / unit) ** 2, axis=0)
    missed = (truncation_sd / unit) ** 2 - NOISE_ALLOWANCE * _noise_variance(posterior, unit)
    missed = np.where(varies_by_rounding(posterior.Y), 0.0, np.maximum(missed, 0))
    return np.divide(missed, missed + kept, out=np.zeros_like(missed), where=missed > 0)


def unknown_outputs(posterior: Posterior) -> np.ndarray:
    """Return a mask of the outputs that get no sensitivity indices, and warn of any that matter."""
    consequence = "the indices by output are unreliable there, and NaN where it is over half"
    check_outputs(posterior, consequence)
    limits = np.where(_is_quiet(posterior), POOR_SHARE, LOST_SHARE)
    return posterior.response.absent | (missed_shares(posterior) > limits)


def check_outputs(posterior: Posterior, consequence: str) -> None:
    """Warn of any output that is poorly represented, unless it is a quiet part of a field."""
    shares = np.where(_is_quiet(posterior), 0.0, missed_shares(posterior))
    _warn_of_truncation(posterior, shares, consequence)


def _is_quiet(posterior: Posterior) -> np.ndarray:
    """Return a mask of the outputs that are quiet parts of a curve or a field."""
    sd = center_and_scale(np.nan_to_num(posterior.Y))[1] / posterior.output_scale
    return (sd < QUIET_SHARE * sd.max()) & (len(sd) > MANY_OUTPUTS)


def _warn_of_truncation(posterior: Posterior, shares: np.ndarray, consequence: str) -> None:
    """Warn of the outputs whose `missed_shares` are large."""
    if len(poor := np.flatnonzero(shares > POOR_SHARE)):
        worst_first = poor[np.argsort(-shares[poor], kind="stable")]
        names = listing((posterior.response.names[output] for output in worst_first), 5)
        warn(
            f"The components miss up to {shares.max():.0%} of the variance of {names}, so "
            f"{consequence}. Fit with more of them, as in num_components=0.9999, or with "
            "scale_outputs=True."
        )


def check_output(posterior: Posterior, output: int, consequence: str) -> None:
    """Warn if the one output that a result is about is poorly represented."""
    shares = missed_shares(posterior)
    _warn_of_truncation(posterior, shares * (np.arange(len(shares)) == output), consequence)


def _noise_variance(posterior: Posterior, unit: float) -> float:
    """Estimate the variance of white noise on the scaled outputs, over `unit` squared.

    Such noise is in every component's σ, and in every singular value of what the components leave
    out. Each of the two can also hold signal, so the smaller is taken.
    """
    response, known = posterior.response, posterior.noise.rows.noise_sd
    if known is not None:
        return float(np.mean((known / unit) ** 2))
    sigma = posterior.function.sigma * response.component_sd / unit
    Y = np.nan_to_num(posterior.Y)
    working = response.link(Y) if response.link else Y
    centred = (working - center_and_scale(working)[0]) / response.output_scale / unit
    rank = min(len(Y) - 1, np.count_nonzero(centred.any(axis=0)))
    left_out = np.linalg.svd(centred, compute_uv=False)[len(response.loadings) : rank]
    # The median of the Marchenko–Pastur distribution is at least 0.65 times its mean.
    from_spectrum = np.median(left_out**2) / max(Y.shape) / 0.65 if len(left_out) else np.inf
    return float(min(np.mean(sigma**2, axis=0).min(), from_spectrum))
