"""The paper's equations in plain NumPy, written for clarity, to check the package against."""

import itertools
import math

import numpy as np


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


def count_prior(mean, most):
    """The Poisson prior on M, cut off at M_max."""
    mass = np.array([mean**count / math.factorial(count) for count in range(most + 1)])
    return mass / mass.sum()


def background_covariance(kernel, a, b):
    """ρK, from the textbook forms of the three terms."""
    scales, roughness, variances = map(np.asarray, kernel)
    r = np.linalg.norm((a[:, None] - b) * scales[: a.shape[1]], axis=-1)
    t = roughness * r
    terms = [np.exp(-(r**2) / 2), (1 + t) * np.exp(-t), (1 + t + t**2 / 3) * np.exp(-t)]
    return np.tensordot(variances, terms, 1)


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
        scales = np.exp(scale * rng.normal(size=inputs) / np.sqrt(rng.chisquare(freedom) / freedom))
        log_overall, roughness = (
            rng.normal(*constants.log_overall_scale),
            rng.normal(*constants.log_roughness),
        )
        if not included.any():
            continue
        shares = included * scales**2 / (included @ scales**2)
        gap = (
            log_overall
            + max(roughness - constants.log_roughness[0], 0)
            - np.log(rows) * shares @ shares
        )
        excess = max(gap - constants.resolution[0], 0) / constants.resolution[1]
        if rng.random() < np.exp(-(excess**2) / 2):
            part = rng.choice(3, p=masses)
            size = rng.uniform(*constants.log_variance_edges[part : part + 2])
            log_scales = np.log(scales / np.linalg.norm(included * scales)) + log_overall
            return log_scales, included, roughness, size, rng.normal(*constants.log_odds, size=2)


def log_restricted_evidence(covariance, y):
    """For y = flat intercept + N(0, σ² covariance), with σ² integrated out; up to a constant."""
    contrasts = np.linalg.svd(np.ones((1, len(y))))[2][1:]
    covariance, y = contrasts @ covariance @ contrasts.T, contrasts @ y
    squares = y @ np.linalg.solve(covariance, y)
    return -np.linalg.slogdet(covariance)[1] / 2 - len(y) / 2 * np.log(squares)
