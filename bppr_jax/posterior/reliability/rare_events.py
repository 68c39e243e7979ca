"""Importance sampling of rare failures, under several draws of a limit-state function at once.

The inputs are independent standard normals. A point *fails* under a draw if that draw's *margin*
is positive there. The proposal is found by the multilevel cross-entropy method with a mixture of
normals (Kurtz and Song, 2013): each stage aims at a rarer event than the last, until that event is
the failure itself. Every stage's points are kept and weighted as one sample (Cornuet and others,
2012), so that a failure region that was seen once is not lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bppr_jax.posterior.reliability.proposal import NormalMixture, systematic_resample

# The points of the first stage, and of each later one.
FIRST_POINTS, STAGE_POINTS = 4096, 1024
# Each stage aims at an event that is this much rarer. The last one reaches 1e-10.
RARITY_STEP, MAX_STAGES = 0.1, 10
# A stage's event holds at least this many of the points so far, so that a mixture can be fitted.
MIN_PROMISING = 200
# The largest weights of so many points are made equal before that fit.
NUM_CLIPPED = 100
# The first stage takes half of its points from a normal with this sd, or with a smaller one in many
# dimensions. That finds failure regions which the slope of the margin does not lead to.
WIDE_SD = 2.5
# The final proposal gives this share to the first stage's, in case a region is still missing.
DEFENSIVE_SHARE = 0.1
# The sampling error is measured on this many independent scramblings of a Sobol sequence.
NUM_REPLICATES = 16

# From points (m, dimension) to each draw's margin there, (draws, m).
Margins = Callable[[np.ndarray], np.ndarray]


class Search(NamedTuple):
    """A proposal that covers the rarer side of a limit state, and which side that is."""

    proposal: NormalMixture
    failure_is_rarer: bool


class WeightedSample(NamedTuple):
    """Points from a proposal, in independent replicates, with their importance weights."""

    points: np.ndarray  # (replicate, m, dimension)
    weights: np.ndarray  # (replicate, m)

    @classmethod
    def draw(
        cls, proposal: NormalMixture, count: int, rng: np.random.Generator
    ) -> "WeightedSample":
        """Return 2ᵏ ≥ `count` points in all."""
        length = -(-count // NUM_REPLICATES)
        points = np.array([proposal.sample(length, rng) for _ in range(NUM_REPLICATES)])
        weights = 1 / proposal.density_ratio(np.concatenate(points))
        return cls(points, weights.reshape(points.shape[:2]))

    @property
    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """All the replicates' points, and their weights."""
        return np.concatenate(self.points), self.weights.ravel()


class Estimate(NamedTuple):
    """Each draw's probability of failure, with its standard error."""

    probability: np.ndarray
    sampling_error: np.ndarray
    # (m,): each point's part in the probability, averaged over the control draws, or over the
    # other draws if no control crosses the limit
    contributions: np.ndarray


def search(margins: Margins, size: int, rng: np.random.Generator) -> Search:
    """Find a proposal for the failures of all the draws, or for their successes if those are rarer.

    Each draw counts alike, however small its own probability.
    """
    # In more dimensions, a wide normal's weights would be too uneven to tell anything.
    wide_sd = min(WIDE_SD, 1 + 3.5 / np.sqrt(size))
    first = NormalMixture.joining([NormalMixture.centred(size, sd) for sd in (1, wide_sd)], [1, 1])
    points = first.sample(FIRST_POINTS, rng)
    values, proposals = margins(points), [(first, FIRST_POINTS)]
    # This is the sum, over the stages, of their points' number times their density ratio.
    expected_counts = FIRST_POINTS * first.density_ratio(points)
    failure_is_rarer = bool(np.median((values > 0) @ (1 / expected_counts)) <= 0.5)
    sign = 1 if failure_is_rarer else -1

    for stage in range(1, MAX_STAGES + 1):
        target, is_final = _target(sign * values, 1 / expected_counts, RARITY_STEP**stage)
        proposal = NormalMixture.fitted(points, target, rng)
        new_points = proposal.sample(STAGE_POINTS, rng)
        earlier = sum(count * used.density_ratio(new_points) for used, count in proposals)
        points, values = np.vstack([points, new_points]), np.hstack([values, margins(new_points)])
        expected_counts = np.append(expected_counts, earlier)
        expected_counts += STAGE_POINTS * proposal.density_ratio(points)
        proposals.append((proposal, STAGE_POINTS))
        if is_final:
            break
    target, _ = _target(sign * values, 1 / expected_counts, RARITY_STEP**stage)
    parts = [NormalMixture.fitted(points, target, rng), first]
    proposal = NormalMixture.joining(parts, [1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE])
    return Search(proposal, failure_is_rarer)


def _target(margins: np.ndarray, weights: np.ndarray, rarity: float) -> tuple[np.ndarray, bool]:
    """Return the points' weights under a stage's target, and whether that is the failure itself.

    For each draw the target is half its failures, if any are known, and half its largest margins
    that have the probability `rarity` between them.
    """
    order = np.argsort(-margins, axis=1)
    num_within = np.sum(np.cumsum(weights[order], axis=1) < rarity * weights.sum(), axis=1)
    num_within = np.maximum(num_within, MIN_PROMISING)
    draws = np.arange(len(margins))
    thresholds = np.minimum(margins[draws, order[draws, num_within]], 0)[:, None]
    # On a plateau, such as a limit of the output, whatever rises above it shows the way.
    is_above = margins > thresholds
    is_promising = np.where(is_above.any(axis=1, keepdims=True), is_above, margins >= thresholds)
    target = np.zeros(len(weights))
    for is_in_event in (is_promising, margins > 0):
        probabilities = is_in_event @ weights
        target += weights * ((1 / np.where(probabilities > 0, probabilities, np.inf)) @ is_in_event)
    # Clipping the largest weights keeps a few points from deciding the fit (Koblents and Míguez,
    # 2015). It cannot bias the estimate, since the target only shapes the proposal.
    ceiling = np.sort(target[target > 0])[-NUM_CLIPPED:][0]
    return np.minimum(target, ceiling), bool(np.all(thresholds == 0))


def estimate(
    margins: Margins,
    control_margins: Margins,
    found: Search,
    sample: WeightedSample,
    num_checked: int,
    rng: np.random.Generator,
) -> Estimate:
    """Estimate each draw's probability, although only `num_checked` points are given to `margins`.

    This is two-phase sampling. The control draws are cheap, and take the whole sample. The other
    draws are checked mostly at the points whose side of the limit is in doubt, and their difference
    from the controls is scaled up by the inverse of each point's chance of being checked.
    """
    points, weights = sample.pooled
    replicates = np.repeat(np.eye(NUM_REPLICATES), sample.weights.shape[1], axis=0)
    replicates /= sample.weights.shape[1]
    of_controls = control_margins(points)
    control = weights * np.mean((of_controls > 0) == found.failure_is_rarer, axis=0)
    chances = _chances_of_checking(of_controls, weights, control, num_checked)
    checked = np.unique(systematic_resample(chances, round(chances.sum()), rng))
    scaling_up = replicates[checked] / chances[checked, None]
    is_rare = (margins(points[checked]) > 0) == found.failure_is_rarer
    of_draws, shared = (is_rare * weights[checked]) @ scaling_up, control[checked] @ scaling_up
    # A draw that fails less often than the controls takes only that share of their correction.
    slopes = np.minimum(of_draws.mean(axis=1, keepdims=True) / (shared.mean() or np.inf), 1)
    by_replicate = of_draws + slopes * (control @ replicates - shared)
    rare = np.clip(by_replicate.mean(axis=1), 0, 1)
    error = by_replicate.std(axis=1, ddof=1) / np.sqrt(NUM_REPLICATES)
    contributions = control.copy()
    if not control.any():
        contributions[checked] = is_rare.mean(axis=0) * weights[checked] / chances[checked]
    return Estimate(rare if found.failure_is_rarer else 1 - rare, error, contributions)


def _chances_of_checking(
    of_controls: np.ndarray, weights: np.ndarray, control: np.ndarray, count: int
) -> np.ndarray:
    """Return each point's chance of being checked. The chances add up to at most `count`."""
    if count >= len(weights):
        return np.ones(len(weights))
    # Dividing by the largest margin keeps the squares from overflowing.
    of_controls = of_controls / np.maximum(np.abs(of_controls).max(axis=0), 1e-300)
    distances = np.abs(of_controls.mean(axis=0)) / (of_controls.std(axis=0) + 1e-12)
    # The tails are heavy, since the few control draws understate the spread of all the draws.
    doubt = weights / (1 + (distances / 2) ** 4)
    even = np.ones(len(weights))
    parts = [part / part.sum() for part in (doubt, control, even) if part.any()]
    shares = np.average(parts, axis=0, weights=[4, 1, 1][-len(parts) :])
    return np.minimum(count * shares, 1)
