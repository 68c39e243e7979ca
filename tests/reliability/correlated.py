"""One small fit with correlated inputs, whose output is normal once depth and coat are fixed."""

from functools import cache

import numpy as np
from scipy import stats

import bppr_jax as bppr
from tests.support import quick_fit

SPAN, STRESS = r"span $\m$", "=<b>stress"
SPACE = bppr.Space(
    {"load": stats.norm(3, 0.5), SPAN: stats.norm(4, 1), "depth": (1, 2), "coat": ["zinc", "none"]},
    correlation={("load", SPAN): 0.6},
)
AT = {"depth": 1.5, "coat": "none"}
# The distribution of the stress under AT.
EXACT = stats.norm(8.5, np.sqrt(3.2))


def simulate(X):
    return (2 * X["load"] + X[SPAN] - X["depth"] + (X["coat"] == "zinc") / 2).rename(STRESS)


@cache
def fitted(num_runs=48, num_chains=2):
    X = bppr.design(SPACE, num_runs)
    return quick_fit(X, simulate(X), space=SPACE, noise_sd=0, num_chains=num_chains)
