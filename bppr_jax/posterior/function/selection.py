"""Choosing a few weighted draws that have the posterior's mean and variance.

A prediction's cost is in proportion to the number of kernels that it evaluates. So kernels are
added one at a time, and their draws get the non-negative weights that best match the moments of
all the draws at some probe points. This is a greedy kernel quadrature, or Bayesian coreset
(Campbell and Broderick, 2018). Each chosen draw is a real posterior draw, so the result fits the
data and extrapolates as the posterior does.

A draw's *features* are its parts in the errors of those moments, so the best weights are those
under which the features cancel. A *candidate* is a small set of draws that share a kernel.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from bppr_jax.model.responses.normal import normal_density
from bppr_jax.posterior.function.quantiles import central_interval

# Draws are added until the mean at the probe points is this close, in posterior sds, and the sds
# and the 95% intervals are within this share of the posterior's. Both are root mean squares.
MEAN_TOLERANCE = 0.05
SPREAD_TOLERANCE = 0.08
# On average over those points, the intervals' width must also be within this share.
WIDTH_TOLERANCE = 0.015
# They are added a few at a time, from one kernel, and at most MAX_ADDITIONS times.
DRAWS_AT_A_TIME, MAX_ADDITIONS = 8, 32
# An error in the spread that all points share counts this many times as much as one that varies.
SHARED_ERROR_WEIGHT = 5.0
# This ridge penalty keeps the least-squares problems well posed.
PENALTY = 1e-3
# To judge an interval, every draw is blurred by this share of the posterior sd, so that one
# without a GP has a density. At the interval's ends the density, times the width, counts as at
# least the second figure; a normal's is 0.23.
SMOOTHING, LEAST_DENSITY = 0.1, 0.05


def choose_weights(
    means: Float[np.ndarray, "draws points"],
    variances: Float[np.ndarray, "draws points"],
    noise_variances: Float[np.ndarray, "draws points"],
    groups: Int[np.ndarray, " draws"],
    target: Float[np.ndarray, " draws"],
    max_additions: int = MAX_ADDITIONS,
) -> Float[np.ndarray, " draws"]:
    """Return weights that add up to 1, and are zero for as many draws as can be spared.

    `means` and `variances` are those of f given each draw. Draws in a group share a kernel.
    `target` holds the weights of the mixture that is to be matched.
    """
    mean_errors, spread_errors = _standardised_errors(target, means, variances, noise_variances)
    shared_errors = SHARED_ERROR_WEIGHT * spread_errors.mean(axis=2).T
    errors = np.hstack([mean_errors, *(spread_errors / 2)]) / np.sqrt(means.shape[1])
    # With a column of ones whose target is 1, the least-squares weights are the best ones that
    # add up to 1, apart from a factor.
    features = np.hstack([errors, shared_errors, np.ones((len(means), 1))])
    whole_width = _mean_width(target, means, variances)
    weights = np.zeros(len(means))
    candidates = _candidates(groups)
    chosen = np.zeros(0, int)
    for _ in range(min(max_additions, len(candidates))):
        best = _best_candidate(features, weights, candidates)
        chosen = np.append(chosen, candidates.pop(best))
        weights[chosen] = _non_negative(_gram(features[chosen]), np.ones(len(chosen)))
        normalised = weights / weights.sum()
        mean_error = np.sqrt(np.mean((normalised @ mean_errors) ** 2))
        spread_error = np.sqrt(np.mean((normalised @ spread_errors) ** 2, axis=1)).max()
        if mean_error > MEAN_TOLERANCE or spread_error > SPREAD_TOLERANCE:
            continue
        # The errors of the intervals are linearised, so check their real widths too.
        width = _mean_width(normalised[chosen], means[chosen], variances[chosen])
        if abs(width - whole_width) <= WIDTH_TOLERANCE * whole_width:
            break
    return normalised


def _mean_width(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    """Return the width of a mixture's 95% interval, averaged over the points."""
    lower, upper = central_interval(weights, means, variances, 0.95)
    return float(np.mean(upper - lower))


def _candidates(groups: np.ndarray) -> list[np.ndarray]:
    """Deal each group's draws into small sets, each of which spans the group."""
    candidates = []
    for group in np.unique(groups):
        draws = np.flatnonzero(groups == group)
        count = math.ceil(len(draws) / DRAWS_AT_A_TIME)
        candidates += [draws[first::count] for first in range(count)]
    return candidates


def _standardised_errors(
    target: np.ndarray, means: np.ndarray, variances: np.ndarray, noise_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's part in the error of the mean, and in three relative errors of spread.

    Those are of f's sd, of the noise's sd and of the 95% interval's width. The results are
    (draws, points) and (3, draws, points), and average to zero over the draws.
    """
    deviations = means - target @ means
    second_moments = deviations**2 + variances
    # What is known exactly still varies by rounding.
    variance = target @ second_moments + 1e-24
    # A relative error in a variance is twice that in the sd.
    of_f = second_moments / (2 * variance)
    of_noise = noise_variances / (2 * (variance + target @ noise_variances))
    # The sd alone would let one wild draw stand in for a wide posterior.
    of_interval = _interval_errors(target, means, variances + SMOOTHING**2 * variance)
    spread = np.stack([of_f, of_noise, of_interval])
    return deviations / np.sqrt(variance), spread - (target @ spread)[:, None]


def _interval_errors(target: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each draw's influence on the 95% interval's width, as a share of that width.

    A quantile moves by the error in the probability beyond it, over the density there.
    """
    from scipy.special import ndtr

    lower, upper = central_interval(target, means, variances, 0.95)
    sds = np.sqrt(variances)
    influence = np.zeros_like(means)
    for z in (lower - means) / sds, (means - upper) / sds:
        density = target @ (normal_density(z) / sds)
        influence += ndtr(z) / np.maximum(density * (upper - lower), LEAST_DENSITY)
    return influence


def _best_candidate(features: np.ndarray, weights: np.ndarray, candidates: list[np.ndarray]) -> int:
    """Return the position of the candidate whose draws would lower the sum of squares most."""
    active = np.flatnonzero(weights)
    cross_products = features[active] @ features.T
    regressions = np.linalg.solve(_gram(features[active]), cross_products)
    gradient = 1 - weights[active] @ cross_products
    gains = []
    for group in candidates:
        # What the group's features add to those of the active draws is a Schur complement.
        gram = _gram(features[group]) - cross_products[:, group].T @ regressions[:, group]
        gains.append(gradient[group] @ _non_negative(gram, gradient[group]))
    return int(np.argmax(gains))


def _gram(features: np.ndarray) -> np.ndarray:
    """Return the inner products of the draws' features, with the ridge penalty added."""
    return features @ features.T + PENALTY * np.eye(len(features))


def _non_negative(gram: np.ndarray, cross_products: np.ndarray) -> np.ndarray:
    """Solve a non-negative least-squares problem that is given by its normal equations."""
    from scipy.optimize import nnls

    cholesky = np.linalg.cholesky(gram)
    targets = np.linalg.solve(cholesky, cross_products)
    return nnls(cholesky.T, targets, maxiter=50 * len(gram))[0]
