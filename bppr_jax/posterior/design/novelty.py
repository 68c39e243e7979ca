"""Which runs are not worth making again, and the candidates that keep clear of them.

A *run* is one evaluation of the simulator, and so one row of data. It has *failed* if it gave no
result. *Codes* are rows of inputs, with numbers as they are and categories as level indices. The
*domain* is the inputs' assumed distribution, and a *point* of the unit cube holds each input's
cumulative probability under it.
"""

import numpy as np

from bppr_jax.data.limits import MAX_LEVELS
from bppr_jax.data.repeats import input_groups
from bppr_jax.data.space.copula import to_scores
from bppr_jax.data.space.marginals import TAIL, Central
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior

# With noise under this share of y's sd, a second run at an input tells next to nothing.
NEGLIGIBLE_NOISE = 0.02
# Within these shares of every input's range, a point counts as a finished run or as a failed one.
NEAR_FINISHED, NEAR_FAILED = 1e-3, 0.05
# The same for a finished run under constraints, where a smaller step can cross a limit.
NEAR_FINISHED_CONSTRAINED = 1e-5
# A candidate is risky if its chance of failing is higher by this than in the safest places. Runs
# that fail at random, wherever they are, then rule nothing out.
ADDED_RISK, SAFEST_QUANTILE = 0.1, 0.05
# The ends of the unit interval, and a point in every level's share of it.
_UNIT_GRID = np.linspace(0, 1, MAX_LEVELS + 2)


def runs_not_to_repeat(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes of the finished runs that have next to no noise, and of failed runs."""
    codes, rows, component_sd = (
        posterior.codes,
        posterior.noise.rows,
        posterior.response.component_sd,
    )
    if rows.noise_sd is not None:
        is_noiseless = rows.noise_sd <= NEGLIGIBLE_NOISE * component_sd.max()
    else:
        relative_noise = np.median(predict.working_sd(posterior, codes[:256]), axis=(0, 1))
        noise_sd, y_sd = (
            np.hypot.reduce(relative_noise * component_sd),
            np.hypot.reduce(component_sd),
        )
        is_noiseless = np.full(len(codes), noise_sd <= NEGLIGIBLE_NOISE * y_sd)
    return codes[is_noiseless], codes[:0] if rows.failed is None else rows.failed


def new_rows(codes: np.ndarray, excluded: np.ndarray) -> np.ndarray:
    """Return the positions of the rows that repeat neither an earlier row nor an excluded run."""
    first = np.unique(input_groups(np.vstack([excluded, codes])), return_index=True)[1]
    return np.sort(first[first >= len(excluded)]) - len(excluded)


def safe_rows(
    posterior: Posterior, failure_model: Posterior | None, codes: np.ndarray, min_count: int
) -> np.ndarray:
    """Return the positions of the rows that are unlikely to fail; at least `min_count` of them."""
    if failure_model is None:
        return np.arange(len(codes))
    # The inputs of the failure model are the columns of the fit's design.
    failure_codes = failure_model.inputs.codes(posterior.inputs.design(codes))
    risk = predict.mean(failure_model, failure_codes)[:, 0]
    limit = np.quantile(risk, SAFEST_QUANTILE) + ADDED_RISK
    return np.flatnonzero(risk <= max(limit, np.sort(risk)[min_count - 1]))


def runs_in_box(runs: np.ndarray, codes: np.ndarray, margin: float = NEAR_FAILED) -> np.ndarray:
    """Return the runs that lie in the bounding box of `codes`.

    A run that is outside it by at most `margin` of its width, or by rounding, is moved onto it.
    """
    low, high = np.fmin.reduce(codes), np.fmax.reduce(codes)
    moved = np.clip(runs, low, high)
    slack = np.maximum(margin * (high - low), 1e-6 * np.abs(moved))
    return moved[np.all(np.abs(moved - runs) <= slack, axis=1)]


def away_from(domain: Domain, points: np.ndarray, runs: np.ndarray, radius: float) -> np.ndarray:
    """Return the points that are more than `radius` from every run, in the maximum norm."""
    from scipy.spatial import KDTree

    grid_codes = np.array([dimension.codes(_UNIT_GRID) for dimension in domain.dimensions]).T
    corners = np.array([grid_codes.min(axis=0), grid_codes.max(axis=0)])
    located = domain.locate(runs_in_box(runs, corners, radius))
    if not len(located):
        return points
    if num_varying := np.count_nonzero(np.diff(corners, axis=0)[0, domain.numeric]):
        # The radius shrinks so that the runs' neighbourhoods fill at most a quarter of the cube.
        radius = min(radius, (0.25 / len(located)) ** (1 / num_varying) / 2)
    tree = KDTree(_distance_coordinates(domain, located))
    distances = tree.query(
        _distance_coordinates(domain, points), p=np.inf, distance_upper_bound=radius
    )[0]
    return points[np.isinf(distances)]


def without_near_duplicates(domain: Domain, points: np.ndarray, radius: float) -> np.ndarray:
    """Return the points that are not within `radius` of an earlier one. It compares every pair."""
    coordinates = _distance_coordinates(domain, points)
    near = np.abs(coordinates[:, None] - coordinates).max(axis=2) < radius
    return points[~np.tril(near, -1).any(axis=1)]


def _distance_coordinates(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return coordinates in which levels are 1 apart, and a fixed input has no extent."""
    lowest, highest = domain.codes(np.outer([0.0, 1.0], np.ones(points.shape[1])))
    codes = domain.codes(points)
    is_numeric = np.isin(np.arange(points.shape[1]), domain.numeric)
    # Going to codes and back brings together all the points that round to one whole number.
    coordinates = np.where(is_numeric, domain.points(codes), codes)
    for column in domain.numeric:
        if isinstance(marginal := domain.dimensions[column].marginal, Central):
            # In a far tail, very different values have nearly the same cumulative probability. So
            # an endless distribution goes by its normal score, with its usual range as the unit.
            scores = to_scores(marginal.inner.cdf(codes[:, column]))
            coordinates[:, column] = scores / np.ptp(to_scores(np.array([TAIL, 1 - TAIL])))
    return coordinates * (lowest != highest)
