"""Reasons not to trust a calibration, all of which are raised as warnings."""

import warnings
from collections.abc import Iterator

import numpy as np

from bppr_jax.data.errors import listing, warn
from bppr_jax.data.reach import TAIL_SHARE, Reach
from bppr_jax.data.space import Levels
from bppr_jax.posterior.analysis.domain import CHECKED_POINTS, Domain
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.calibration.likelihood import Likelihood
from bppr_jax.posterior.calibration.matching import CUTOFF, in_sds, sums_of_squares
from bppr_jax.posterior.calibration.observations import Measurements
from bppr_jax.posterior.diagnostics import ConvergenceWarning
from bppr_jax.posterior.draws import Posterior

# What the components leave out can be several times its usual size in one run.
SLACK, CUTOFF_ACROSS = 3.0, 4.0
TRIED = 256
# A posterior leans on a bound if its mean is within this share of the prior from it, and within
# so many of its own sds. A density that is flat at the bound has 1.32 or more.
NEAR, LEANING = 0.1, 1.25
# Where the prior has no bound, it is this share of the prior that lies further out.
FAR_TAIL = 1e-3


def warn_if_unreliable(
    emulation: Emulation,
    likelihood: Likelihood,
    domain: Domain,
    measurements: Measurements,
    points: np.ndarray,
    learnt: np.ndarray | None,
    mixed: bool,
) -> list[str]:
    """Issue the warnings, and return them. `learnt` has the draws of a discrepancy's size."""
    codes = domain.codes(points)
    notes = [*_leaning(domain, measurements, points)]
    if learnt is None:
        notes[:0] = _unexplained(
            emulation, likelihood, domain, measurements, codes[:: len(codes) // TRIED]
        )
    elif (share := np.median(learnt)) > 1:
        notes[:0] = [
            f"No input explains the observations: the discrepancy is {share:.2g} times as large as "
            "the outputs' variation over the runs. Check the units, and the order of the outputs."
        ]
    for note in notes:
        warn(note)
    if extrapolation := _extrapolation(emulation.posterior, domain, measurements, codes):
        notes.append(extrapolation)
    if not mixed:
        notes.append(
            "The calibration's particles moved too little, so its intervals may be too narrow. "
            "Compare another seed, or narrow the bounds."
        )
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=4)
    return notes


def _extrapolation(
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


def _unexplained(
    emulation: Emulation,
    likelihood: Likelihood,
    domain: Domain,
    measurements: Measurements,
    codes: np.ndarray,
) -> Iterator[str]:
    def least(likelihood: Likelihood) -> tuple[float, float]:
        along, across = sums_of_squares(emulation, likelihood, measurements, codes).min(axis=1)
        count, size = likelihood.basis.shape
        return float(in_sds(along, count)), float(size > count and in_sds(across, size - count))

    along, across = least(likelihood)
    if across > CUTOFF_ACROSS:
        across = least(Likelihood.of(emulation, domain.bounded(), measurements, SLACK))[1]
    if along > CUTOFF or across > CUTOFF_ACROSS:
        yield (
            f"No input explains the observations: the best misses them by {max(along, across):.3g} "
            "sds, so the posterior cannot be trusted. Check their units and noise_sd, widen the "
            'bounds, or allow for the simulator\'s own error with discrepancy="learn".'
        )


def _leaning(domain: Domain, measurements: Measurements, points: np.ndarray) -> Iterator[str]:
    cases = []
    for dimension, u, known in zip(domain.dimensions, points.T, measurements.known, strict=True):
        if (
            known
            or isinstance(dimension.marginal, Levels)
            or dimension.marginal.whole
            or not np.ptp(dimension.marginal.ends)
        ):
            continue
        ends = zip(
            ("lower", "upper"),
            dimension.marginal.ends,
            dimension.marginal.bounded().ends,
            (u, 1 - u),
            strict=True,
        )
        for name, end, cut, gaps in ends:
            if end != cut and np.median(gaps) < FAR_TAIL:
                cases.append((dimension.feature.name, f"the far {name} tail of its prior"))
            elif end == cut and gaps.mean() < min(NEAR, LEANING * gaps.std()):
                cases.append((dimension.feature.name, f"its {name} bound, {end:.4g}"))
    if cases:
        named = "; ".join(f"{listing([name])} on {place}" for name, place in cases)
        yield (
            f"The posterior leans on a bound: {named}. The truth may lie beyond, or the input may "
            "be making up for an error of the simulator. Widen the space and add runs there."
        )
