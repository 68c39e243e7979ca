"""Which runs are not worth making again, and the candidates that keep clear of them."""

import numpy as np

from bppr_jax.data.limits import MAX_LEVELS
from bppr_jax.data.repeats import input_groups
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior

# With noise under this share of y's sd, a second run at an input tells next to nothing.
NEGLIGIBLE_NOISE = 0.02
# Within these shares of every input's range, a point counts as a finished run or as a failed one.
NEAR_FINISHED, NEAR_FAILED = 1e-3, 0.05
# A candidate is risky if its chance of failing is higher by this than in the safest places. Runs
# that fail at random, wherever they are, then rule nothing out.
ADDED_RISK, SAFEST = 0.1, 0.05
# The ends of the unit interval, and a point in every level's share of it.
_SPAN = np.linspace(0, 1, MAX_LEVELS + 2)


def spent_runs(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the finished runs that would give the same result again, and of failed ones."""
    codes, rows, sizes = posterior.codes, posterior.noise.rows, posterior.response.component_sd
    if rows.noise_sd is not None:
        exact = rows.noise_sd <= NEGLIGIBLE_NOISE * sizes.max()
    else:
        shares = np.median(predict.working_sd(posterior, codes[:256]), axis=(0, 1))
        quiet = np.hypot.reduce(shares * sizes) <= NEGLIGIBLE_NOISE * np.hypot.reduce(sizes)
        exact = np.full(len(codes), quiet)
    return codes[exact], codes[:0] if rows.failed is None else rows.failed


def fresh(codes: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """The positions of the rows that repeat neither an earlier row nor a spent run."""
    first = np.unique(input_groups(np.vstack([spent, codes])), return_index=True)[1]
    return np.sort(first[first >= len(spent)]) - len(spent)


def safe(
    posterior: Posterior, failures: Posterior | None, codes: np.ndarray, least: int
) -> np.ndarray:
    """The positions of the rows that are not risky, or else of the `least` safest."""
    if failures is None:
        return np.arange(len(codes))
    risk = predict.mean(failures, failures.inputs.codes(posterior.inputs.design(codes)))[:, 0]
    limit = np.quantile(risk, SAFEST) + ADDED_RISK
    return np.flatnonzero(risk <= max(limit, np.sort(risk)[least - 1]))


def within(runs: np.ndarray, codes: np.ndarray, margin: float = NEAR_FAILED) -> np.ndarray:
    """The runs in the box round `codes`. Those just outside, as by rounding, move onto it."""
    low, high = np.fmin.reduce(codes), np.fmax.reduce(codes)
    moved = np.clip(runs, low, high)
    slack = np.maximum(margin * (high - low), 1e-6 * np.abs(moved))
    return moved[np.all(np.abs(moved - runs) <= slack, axis=1)]


def away_from(domain: Domain, points: np.ndarray, runs: np.ndarray, radius: float) -> np.ndarray:
    """The points that are near no run. Many runs get a smaller radius, so that room is left."""
    from scipy.spatial import KDTree

    corners = np.array([dimension.codes(_SPAN) for dimension in domain.dimensions]).T
    corners = np.array([corners.min(axis=0), corners.max(axis=0)])
    located = domain.locate(within(runs, corners, radius))
    if not len(located):
        return points
    if free := np.count_nonzero(np.diff(corners, axis=0)[0, domain.numeric]):
        radius = min(radius, (0.25 / len(located)) ** (1 / free) / 2)
    tree = KDTree(_places(domain, located))
    distances = tree.query(_places(domain, points), p=np.inf, distance_upper_bound=radius)[0]
    return points[np.isinf(distances)]


def thinned(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Of a few points, those that are not nearly an earlier one."""
    places = _places(domain, points)
    near = np.abs(places[:, None] - places).max(axis=2) < NEAR_FINISHED
    return points[~np.tril(near, -1).any(axis=1)]


def _places(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Coordinates in which levels are 1 apart, and an input that is held fixed has no extent."""
    places = domain.codes(np.vstack([np.outer([0.0, 1.0], np.ones(points.shape[1])), points]))
    varies = places[0] != places[1]
    smooth = np.isin(np.arange(len(varies)), domain.numeric)
    # By way of the codes, all the points of one whole number come together.
    return np.where(smooth, domain.points(places[2:]), places[2:]) * varies
