"""The estimator of Shapley effects, on functions whose effects are known."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from benchmarks.problems import ishigami_function
from benchmarks.reliability import ishigami_shapley_effects, linear_shapley_effects
from bppr_jax.data.space.copula import GaussianCopula
from bppr_jax.posterior.analysis import shapley


def effects_of(function, correlations):
    copula = GaussianCopula(np.zeros(len(correlations)), correlations)
    paths = shapley.sample_paths(copula, 16384, np.random.default_rng(0))
    outputs = (function(scores)[:, None] for scores in paths.steps[::-1])
    parts = shapley.variance_parts(outputs, paths.orders)[:, 0]
    return parts / parts.sum()


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(2, 5), st.integers(0, 1000))
def test_a_linear_function_of_correlated_normals(size, seed):
    rng = np.random.default_rng(seed)
    slopes, correlations = rng.normal(size=size), np.corrcoef(rng.normal(size=(size, size + 3)))
    exact = linear_shapley_effects(slopes, correlations)
    assert_allclose(effects_of(lambda x: x @ slopes, correlations), exact, atol=0.02)


def test_ishigamis_function():
    effects = effects_of(lambda z: ishigami_function(np.pi * (2 * norm.cdf(z) - 1)), np.eye(3))
    assert_allclose(effects, ishigami_shapley_effects(), atol=0.02)
