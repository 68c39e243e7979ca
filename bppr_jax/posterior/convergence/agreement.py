"""Measures of how well a fit's chains agree, which end every fit and so do without ArviZ.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. f is compared as scores at a few *probe points*, which are given
as *codes*: rows of inputs, with categories as level indices. The *pooled* prediction is that from
all the chains together.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.batch_draws import Probe, probe

NUM_POINTS = 50
MIN_DRAWS = 8
# At this Monte Carlo error, in posterior sds, the prediction's whole error grows by about 5%.
MAX_MC_ERROR = 1 / 3
# Above this median R-hat of f, the chains hardly overlap. Averaging more of them would make the
# Monte Carlo error small, but not the prediction right, since their weights would be arbitrary.
MAX_MEDIAN_RHAT = 1.3
# A chain is clearly worse if its leave-one-out log density is lower than the other chains' by this
# much for each row, as when its errors are half as large again. On few rows it must also be lower
# by this many of the sds that chance would give.
MIN_SHORTFALL, MIN_SHORTFALL_IN_SDS = 0.4, 3.0
# A fit that may go on sampling does so until its median R-hat of f is at most the first of these,
# and its Monte Carlo error at most the second.
SETTLED_RHAT, SETTLED_MC_ERROR = 1.03, 0.2


class Errors(NamedTuple):
    """Estimates of the Monte Carlo error of the pooled prediction, in posterior sds."""

    between: float  # from the spread of the chains' means
    drift: float  # from the change in f between the halves of the run
    falling: float  # from any fall in σ between them


@dataclass(frozen=True, eq=False)
class Agreement:
    """The evidence on which a posterior's convergence is judged."""

    posterior: Posterior
    scores: np.ndarray  # (chain, draw, point, component)
    held_out: np.ndarray  # (chain, draw, component): the mean leave-one-out log density of a row
    rhat: np.ndarray  # (point, component): that of f, or NaN if the chains cannot be judged

    @property
    def can_be_judged(self) -> bool:
        """Return whether there are enough chains and draws to compare."""
        return _can_be_judged(self.posterior)

    @property
    def median_rhat(self) -> float:
        """Return the median R-hat of f."""
        return float(np.median(self.rhat))

    @functools.cached_property
    def errors(self) -> Errors:
        """The Monte Carlo errors, in which each component counts in proportion to its variance."""
        spread = self.posterior.response.component_sd
        if not spread.any():
            return Errors(0.0, 0.0, 0.0)
        values = self.scores * (spread / spread.max())
        chains, half = len(values), values.shape[1] // 2
        if chains < 2 or not half:
            return Errors(float("inf"), 0.0, 0.0)

        def fall(draws: np.ndarray) -> np.ndarray:
            """Return the mean of each chain's first half less that of its second."""
            return draws[:, :half].mean(axis=1) - draws[:, -half:].mean(axis=1)

        between = _in_sds(values.mean(axis=1).var(axis=0, ddof=1) / chains, values)
        drift = _in_sds((fall(values).mean(axis=0) / 2) ** 2, values)
        # A σ that is still falling shows an unfinished warm-up, however wide that leaves f. With
        # little noise σ wanders slowly, so only a fall beyond two standard errors counts.
        sigma = self.posterior.sigma / spread.max()
        standard_error = fall(sigma).std(axis=0, ddof=1) / np.sqrt(chains)
        clear_fall = np.maximum(fall(sigma).mean(axis=0) - 2 * standard_error, 0)
        return Errors(between, drift, _in_sds(clear_fall**2, sigma))

    @functools.cached_property
    def poor_chains(self) -> list[int]:
        """The chains that predict left-out rows clearly worse than the others' median does."""
        posterior, spread = self.posterior, self.posterior.response.component_sd
        if not self.can_be_judged or not spread.any():
            return []
        shares = (spread / spread.max()) ** 2
        by_chain = self.held_out.mean(axis=1) @ shares / shares.sum()
        limit = max(MIN_SHORTFALL, MIN_SHORTFALL_IN_SDS / np.sqrt(len(posterior.Y)))
        return [
            chain
            for chain, value in enumerate(by_chain)
            if np.median(np.delete(by_chain, chain)) - value > limit
        ]

    @property
    def is_stable(self) -> bool:
        """Return whether the pooled prediction can be trusted."""
        if not self.can_be_judged or self.poor_chains:
            return False
        return max(self.errors) <= MAX_MC_ERROR and not self.median_rhat > MAX_MEDIAN_RHAT

    @property
    def has_settled(self) -> bool:
        """Return whether more draws would hardly change the predictions and their intervals."""
        if not self.can_be_judged:  # More draws would not give a second chain.
            return True
        is_precise = max(self.errors.between, self.errors.drift) <= SETTLED_MC_ERROR
        return self.is_stable and is_precise and not self.median_rhat > SETTLED_RHAT


def assess(posteriors: Sequence[Posterior]) -> list[Agreement]:
    """Return each posterior's agreement. Those that are new are computed together."""
    new = [posterior for posterior in posteriors if ("agreement",) not in posterior.derived]
    probes = probe([(posterior.function, probe_points(posterior)) for posterior in new])
    for posterior, result in zip(new, probes, strict=True):
        scores, held_out = posterior.by_chain(result.scores), _held_out(posterior, result)
        rhat = np.full(scores.shape[2:], np.nan)
        if _can_be_judged(posterior):
            rhat = rank_normalised_rhat(scores)
        posterior.derived[("agreement",)] = scores, posterior.by_chain(held_out), rhat
    return [Agreement(posterior, *posterior.derived[("agreement",)]) for posterior in posteriors]


def _can_be_judged(posterior: Posterior) -> bool:
    return posterior.num_chains > 1 and posterior.num_draws >= MIN_DRAWS


def probe_points(posterior: Posterior, count: int = NUM_POINTS) -> np.ndarray:
    """Return codes spread over the data but off the training rows, where chains easily agree."""
    codes = posterior.codes
    rows = np.linspace(0, len(codes) - 1, min(count, len(codes))).astype(int)
    numeric = np.array([feature.kind == "numeric" for feature in posterior.inputs.features])
    others = codes[(rows + len(codes) // 3) % len(codes)]
    return codes[rows] + numeric * np.nan_to_num(others - codes[rows]) / 4


def rank_normalised_rhat(draws: np.ndarray) -> np.ndarray:
    """Return R-hat as Vehtari and others (2021) define it, for draws of shape (chain, draw, ...).

    It equals ArviZ's, but takes all the points at once. What never varies gets an R-hat of 1.
    """
    halves = split_chains(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    values = []
    for scores in map(normal_scores, (halves, folded)):
        within = scores.var(axis=1, ddof=1).mean(axis=0)
        between = scores.mean(axis=1).var(axis=0, ddof=1)
        with np.errstate(all="ignore"):
            values.append(np.sqrt(1 - 1 / scores.shape[1] + between / within))
    return np.where(np.ptp(halves, axis=(0, 1)) > 0, np.fmax(*values), 1.0)


def split_chains(draws: np.ndarray) -> np.ndarray:
    """Return the first and the last half of each chain as separate chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws (chain, draw, ...) by the normal quantiles of their ranks over all chains."""
    from scipy.special import ndtri

    count = draws.shape[0] * draws.shape[1]
    series = np.ascontiguousarray(draws.reshape(count, -1).T)
    # These are the positions in `series.ravel()` of each series's values in ascending order.
    order = np.argsort(series, axis=1) + count * np.arange(len(series))[:, None]
    ordered = series.ravel()[order]
    # Tied draws share the mean of their ranks. SciPy's `rankdata` takes a second to import.
    begins_tie = np.ones(series.shape, bool)
    begins_tie[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    beginnings = np.flatnonzero(begins_tie)
    lengths = np.diff(beginnings, append=series.size)
    twice_ranks = 2 * (beginnings % count) + lengths - 1
    quantiles = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(series.size)
    scores[order.ravel()] = np.repeat(quantiles[twice_ranks], lengths)
    return scores.reshape(series.shape).T.reshape(draws.shape)


def _in_sds(squared_errors: np.ndarray, draws: np.ndarray) -> float:
    """Return the root mean of squared errors, in units of the draws' sd."""
    # What is known, or certain, varies by rounding alone.
    floor = np.maximum(1e-24 * np.mean(draws**2, axis=(0, 1)), 1e-300)
    variance = np.maximum(draws.var(axis=(0, 1)), floor)
    return float(np.sqrt(np.mean(squared_errors.sum(axis=-1) / variance.sum(axis=-1))))


def _held_out(posterior: Posterior, result: Probe) -> np.ndarray:
    """Return a row's mean leave-one-out log density up to a constant, (draws, component).

    Where the probe has none, it is taken to be what the sd of a left-out row's error implies.
    """
    function, held_out = posterior.function, result.held_out.copy()
    if posterior.settings.likelihood == "bernoulli":  # The latent response has no fixed scale.
        return np.zeros_like(held_out)
    for component in np.flatnonzero(np.isnan(held_out).any(axis=0)).tolist():
        held_out[:, component] = -np.log(function.resolution(component) * posterior.noise.spread)
    return held_out
