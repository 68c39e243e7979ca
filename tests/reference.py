"""The paper's equations in plain NumPy, written for clarity, to check the package against."""

import itertools
import math

import numpy as np
from scipy import stats


def knots(u, position, q, p0, K):
    upper = np.quantile(u, q)
    lower = upper - (upper - u.min()) / p0
    first = lower + position * (upper - lower)
    return np.r_[first, np.quantile(u[u > first], np.arange(K + 1) / K)]


def spline(u, t):
    """The modified natural spline: (n, K)."""
    K = len(t) - 2

    def plus(x):
        return np.maximum(x, 0)

    def d(index):
        return (plus(u - t[index]) ** 3 - plus(u - t[K + 1]) ** 3) / (t[K + 1] - t[index])

    return np.column_stack([plus(u - t[0])] + [d(index - 1) - d(K) for index in range(2, K + 1)])


def indicator(dummies):
    return 1 - np.prod(1 - dummies, axis=1, keepdims=True)


def log_evidence(B, y, tau):
    """Under Zellner–Siow, up to a constant; B holds the intercept."""
    fitted = B @ np.linalg.lstsq(B, y, rcond=None)[0]
    squares = y @ y - tau / (1 + tau) * y @ fitted
    return -B.shape[1] / 2 * np.log1p(tau) - len(y) / 2 * np.log(squares)


def log_shrinkage_evidence(B, y, tau):
    """For y = flat intercept + Bβ + noise with β ~ N(0, τσ²I), from y's n × n covariance."""
    return log_restricted_evidence(np.eye(len(y)) + tau * B @ B.T, y)


def wallenius(weights, chosen):
    """The sum, over the orders in which the set could be drawn, of their probabilities."""
    total = 0.0
    for order in itertools.permutations(chosen):
        remaining, chance = list(range(len(weights))), 1.0
        for index in order:
            chance *= weights[index] / sum(weights[i] for i in remaining)
            remaining.remove(index)
        total += chance
    return total


def set_prior(weights, max_inputs, decay):
    """{set of inputs: π(a) π(J | a)}."""
    sizes = np.arange(1.0, max_inputs + 1) ** -decay
    prior = {}
    for size, share in enumerate(sizes / sizes.sum(), start=1):
        sets = list(itertools.combinations(range(len(weights)), size))
        products = np.array([math.prod(weights[i] for i in chosen) for chosen in sets])
        prior.update(zip(sets, share * products / products.sum(), strict=True))
    return prior


def count_prior(mean, most, dispersion=0.0):
    """The Poisson prior on M, or its mixture over a gamma mean, cut off at M_max."""
    counts = np.arange(most + 1)
    if dispersion:
        mass = stats.nbinom.pmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean))
    else:
        mass = stats.poisson.pmf(counts, mean)
    return mass / mass.sum()


def amplitude(kernel, x):
    """s(x), the factor on the GP's standard deviation."""
    return np.exp(3 * np.tanh(x @ np.asarray(kernel.amplitude_slopes)[: x.shape[1]] / 3))


def background_covariance(kernel, a, b):
    """ρK, from the textbook forms of the three terms."""
    scales, roughness, variances, projections, warps, _ = map(
        np.asarray, kernel.first_columns(a.shape[1])
    )
    u, v = (x + warps * (np.sqrt(4 + x**2) - 2) for x in (a, b))
    differences = u[:, None] - v
    r = np.linalg.norm(np.dstack([differences * scales, differences @ projections]), axis=-1)
    t = roughness * r
    terms = [np.exp(-(r**2) / 2), (1 + t) * np.exp(-t), (1 + t + t**2 / 3) * np.exp(-t)]
    return np.tensordot(variances, terms, 1) * np.outer(amplitude(kernel, a), amplitude(kernel, b))


def draw_kernel(constants, rng, rows, inputs):
    """Draw the fields of `Hyperparameters` from a `Hyperprior`, by rejection."""
    masses = (
        constants.prob_absent,
        constants.prob_noisy,
        1 - constants.prob_absent - constants.prob_noisy,
    )
    freedom, scale = constants.scale_spread
    while True:
        included = 1.0 * (rng.random(inputs) < rng.beta(*constants.inclusion_shapes))
        if not included.any():
            continue
        scales = np.exp(scale * rng.normal(size=inputs) / np.sqrt(rng.chisquare(freedom) / freedom))
        overall = np.exp(rng.normal(*constants.log_overall_scale))
        scales *= overall / np.linalg.norm(included * scales)
        log_roughness = rng.normal(*constants.log_roughness)
        projections = rng.normal(size=(inputs, constants.num_projections))
        projection_sizes = rng.normal(size=constants.num_projections)

        mean, sd = constants.log_projection_size
        shares = included * scales / np.linalg.norm(scales)
        W = projections * shares[:, None] * np.exp(mean + sd * projection_sizes)
        metric = np.diag(included * scales**2) + W @ W.T
        dimension = np.trace(metric) ** 2 / np.trace(metric @ metric)
        gap = np.log(np.trace(metric)) / 2 - np.log(rows) / dimension
        gap += max(log_roughness - constants.log_roughness[0], 0)
        excess = max(gap - constants.resolution[0], 0) / constants.resolution[1]
        if rng.random() < np.exp(-(excess**2) / 2):
            part = rng.choice(3, p=masses)
            return {
                "log_inverse_length_scales": np.log(scales),
                "included": included,
                "log_roughness": log_roughness,
                "log_variance": rng.uniform(*constants.log_variance_edges[part : part + 2]),
                "log_odds": rng.normal(*constants.log_odds, size=2),
                "projections": projections,
                "projection_sizes": projection_sizes,
                "warps": rng.normal(size=inputs),
                "amplitude_slopes": rng.normal(size=inputs),
                "amplitude_size": rng.normal(),
            }


def log_restricted_evidence(covariance, y):
    """For y = flat intercept + N(0, σ² covariance), with σ² integrated out; up to a constant."""
    contrasts = np.linalg.svd(np.ones((1, len(y))))[2][1:]
    covariance, y = contrasts @ covariance @ contrasts.T, contrasts @ y
    squares = y @ np.linalg.solve(covariance, y)
    return -np.linalg.slogdet(covariance)[1] / 2 - len(y) / 2 * np.log(squares)
