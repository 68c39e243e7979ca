"""Small fits of ridges alone that the tests of prediction, analysis and plots share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import CONTINUOUS, DUMMY
from bppr_jax.model.terms.box import BOX
from tests.support import quick_fit

SAMPLE = ("chain", "draw")
COST, SIZE = r"cost $\nope$", "<b>size"


@cache
def mixed():
    """(fit, X, y) with numbers, categories, a constant and awkward names."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            COST: rng.random(64),
            SIZE: 100 * rng.random(64),
            "colour": rng.choice(["red", "green", r"$\blue$"], 64),
            "draw": rng.choice([2, 5], 64),
            "fixed": 7.0,
        }
    )
    y = 4 * X[COST] + X[SIZE] / 25 * (X["colour"] == "red") + X["draw"] / 3
    y = (y + 0.1 * rng.standard_normal(64)).rename(r"$\yield$")
    return quick_fit(X, y, background=False), X, y


@cache
def curves(num_outputs=12):
    """(fit, X, Y), where the first output depends on x1 alone, the last on x2, and none on x3."""
    rng = np.random.default_rng(1)
    X, t = rng.random((64, 3)), np.linspace(0, 1, num_outputs)
    Y = 5 + 6 * (1 - t) * X[:, :1] + 3 * t * X[:, 1:2]
    Y += 0.03 * rng.standard_normal(Y.shape)
    return quick_fit(X, Y, num_components=2, background=False), X, Y


@cache
def constant():
    return quick_fit(np.random.default_rng(2).random((40, 2)), np.full(40, 3.0))


def with_ridges(posterior, draws):
    return replace(posterior, function=replace(posterior.function, ridges=(draws,)))


def background_of(fit):
    return fit._posterior.function.gps[0]


def kernel_of(fit, draw):
    return Kernel(*(array[draw] for array in background_of(fit).kernels))


def plain_scores(draws, design):
    """(draws, rows) by loops, with the spline written from the paper's d_l."""
    result = np.tile(draws.intercept[:, None], len(design))
    for s, m in zip(*np.nonzero(draws.size), strict=True):
        size, t, beta = draws.size[s, m], draws.knots[s, m], draws.coefficients[s, m]
        if draws.kind[s, m] == BOX:
            depths = (design[:, draws.inputs[s, m, :size]] - t[:size]) * draws.weights[s, m, :size]
            rises = np.clip(depths + 0.5, 0, 1)
            result[s] += beta[0] * np.prod(3 * rises**2 - 2 * rises**3, axis=1)
            continue
        u = design[:, draws.inputs[s, m, :size]] @ draws.weights[s, m, :size]
        if draws.kind[s, m] != CONTINUOUS:
            result[s] += beta[0] * (u > 0 if draws.kind[s, m] == DUMMY else u)
            continue
        cubes = np.maximum(u[:, None] - t[1:], 0) ** 3
        d = (cubes[:, :-1] - cubes[:, -1:]) / (t[-1] - t[1:-1])
        result[s] += beta[0] * np.maximum(u - t[0], 0)
        result[s] -= np.diff(d) / (3 * np.diff(t[1:-1])) @ beta[1:]
    return result


def variance_after(fit, batches, reference, noise_sd=0.0):
    """The mean variance of f over `reference` after each batch of runs, taking f to be normal."""

    def deviations(X):
        draws = np.concatenate(fit.predict_draws(X))
        return (draws - draws.mean(axis=0)) / np.sqrt(len(draws))

    targets, variances = deviations(reference), []
    for runs in map(deviations, batches):
        covariance = runs.T @ runs
        covariance += np.diag(noise_sd**2 + 1e-3 * np.diag(covariance))
        cross = runs.T @ targets
        explained = np.sum(cross * np.linalg.solve(covariance, cross), axis=0)
        variances.append(np.mean(np.sum(targets**2, axis=0) - explained))
    return np.array(variances)
