"""Reasons not to trust a calibration, all of which are raised as warnings.

The *domain* is the prior of the inputs, and the *runs* are the fit's training rows. *Codes* are
rows of inputs, with numbers as they are and categories as level indices. An *experiment* is one
setting of the known inputs at which outputs were measured; the unknown inputs are the same in all.

The likelihood splits the misfit to the observations in two: *inside* the subspace that the
emulator's error spans, and *outside* it. The *truncation error* is the part of the outputs that the
fitted principal components leave out.
"""

import warnings
from collections.abc import Iterator

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.reach import TAIL_SHARE, Reach
from bppr_jax.data.space import Levels
from bppr_jax.posterior.analysis.domain import CHECKED_POINTS, Domain
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.likelihood import Likelihood
from bppr_jax.posterior.calibration.matching import CUTOFF, chi_squared_to_z, sums_of_squares
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.convergence.advice import ConvergenceWarning
from bppr_jax.posterior.draws import Posterior

# The misfit outside the likelihood's subspace is mostly truncation error, which in one run can be
# several times its usual size. So it is judged with that error inflated, and by a higher cutoff.
TRUNCATION_INFLATION, OUTSIDE_CUTOFF = 3.0, 4.0
# The best fit to the observations is sought among this many posterior draws.
NUM_TRIED = 256
# A posterior leans on a bound if its mean is within this share of the prior from it, and within
# this many posterior sds. A density that is flat at the bound has 1.32 or more.
MAX_GAP, MAX_GAP_IN_SDS = 0.1, 1.25
# Where the prior has no bound, its far tail is the outermost share of this size.
FAR_TAIL = 1e-3


def warn_if_unreliable(
    emulation: Emulation,
    likelihood: Likelihood,
    domain: Domain,
    measurements: Measurements,
    points: np.ndarray,
    discrepancy_sd: np.ndarray | None,
    has_mixed: bool,
) -> list[str]:
    """Warn of every reason not to trust a calibration, and return the messages.

    `points` are the posterior draws in the domain's unit cube. `discrepancy_sd` has the draws of a
    learnt discrepancy's sd, over that of the outputs.
    """
    codes = domain.codes(points)
    notes: list[str] = []
    if discrepancy_sd is None:
        tried = codes[:: len(codes) // NUM_TRIED]
        notes += _misfit_notes(emulation, likelihood, domain, measurements, tried)
    elif (ratio := np.median(discrepancy_sd)) > 1:
        notes.append(
            f"No input explains the observations: the discrepancy is {ratio:.2g} times as large as "
            "the outputs' variation over the runs. Check the units, and the order of the outputs."
        )
    notes += _bound_notes(domain, measurements, points)
    for note in notes:
        warn(note)
    if extrapolation := _warn_of_extrapolation(emulation.posterior, domain, measurements, codes):
        notes.append(extrapolation)
    if not has_mixed:
        notes.append(
            "The calibration's particles moved too little, so its intervals may be too narrow. "
            "Compare another seed, or narrow the bounds."
        )
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=4)
    return notes


def _warn_of_extrapolation(
    posterior: Posterior, domain: Domain, measurements: Measurements, codes: np.ndarray
) -> str:
    """Warn if the posterior draws in `codes`, or the experiments, lie beyond the runs."""
    reach = Reach(posterior.inputs, posterior.codes)
    subject = "The posterior, in the experiments," if measurements.known.any() else "The posterior"
    if warning := measurements.check_reach(reach, codes, subject, TAIL_SHARE):
        return warning
    # A level without runs can also be ruled out wrongly, so the prior's levels count too.
    prior = domain.bounded().codes(domain.sample(CHECKED_POINTS, np.random.default_rng(0)))
    return measurements.check_reach(reach, prior, "The prior", 1.0)


def _misfit_notes(
    emulation: Emulation,
    likelihood: Likelihood,
    domain: Domain,
    measurements: Measurements,
    codes: np.ndarray,
) -> Iterator[str]:
    """Yield a message if even the best of these codes is far from explaining the observations."""

    def least_misfits(likelihood: Likelihood) -> tuple[float, float]:
        """Return the least misfit inside the subspace and outside it, each as a z-score."""
        inside, outside = sums_of_squares(emulation, likelihood, measurements, codes).min(axis=1)
        rank, num_values = likelihood.basis.shape
        outside_z = chi_squared_to_z(outside, num_values - rank) if num_values > rank else 0.0
        return float(chi_squared_to_z(inside, rank)), float(outside_z)

    inside, outside = least_misfits(likelihood)
    if outside > OUTSIDE_CUTOFF:
        lenient = Likelihood.of(emulation, domain.bounded(), measurements, TRUNCATION_INFLATION)
        _, outside = least_misfits(lenient)
    if inside > CUTOFF or outside > OUTSIDE_CUTOFF:
        misfit = max(inside, outside)
        yield (
            f"No input explains the observations: the best misses them by {misfit:.3g} "
            "sds, so the posterior cannot be trusted. Check their units and noise_sd, widen the "
            'bounds, or allow for the simulator\'s own error with discrepancy="learn".'
        )


def _bound_notes(domain: Domain, measurements: Measurements, points: np.ndarray) -> Iterator[str]:
    """Yield a message if the posterior piles up at a bound, or in a far tail, of its prior."""
    cases = []
    for dimension, u, known in zip(domain.dimensions, points.T, measurements.known, strict=True):
        marginal, name = dimension.marginal, dimension.feature.name
        if known or isinstance(marginal, Levels) or marginal.whole or not np.ptp(marginal.ends):
            continue
        # A draw's gap is the prior probability between it and that end.
        for index, (side, gaps) in enumerate((("lower", u), ("upper", 1 - u))):
            end = marginal.ends[index]
            is_bound = end == marginal.bounded().ends[index]
            if not is_bound and np.median(gaps) < FAR_TAIL:
                cases.append((name, f"the far {side} tail of its prior"))
            elif is_bound and gaps.mean() < min(MAX_GAP, MAX_GAP_IN_SDS * gaps.std()):
                cases.append((name, f"its {side} bound, {end:.4g}"))
    if cases:
        named = "; ".join(f"{listing([name])} on {place}" for name, place in cases)
        yield (
            f"The posterior leans on a bound: {named}. The truth may lie beyond, or the input may "
            "be making up for an error of the simulator. Widen the space and add runs there."
        )
