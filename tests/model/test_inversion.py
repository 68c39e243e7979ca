"""Each way of inverting a covariance, against SciPy's Cholesky factorisation."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import linalg

from bppr_jax.model.numerics.inversion import by_cholesky, by_elimination

METHODS = {
    "elimination": jax.jit(by_elimination),
    "cholesky": jax.jit(partial(by_cholesky, num_splits=0)),
    "blocks": jax.jit(partial(by_cholesky, num_splits=2)),
}
each_method = pytest.mark.parametrize("invert", METHODS.values(), ids=METHODS)


def smooth_covariance(size, variance):
    """Return that of a GP with long length scales and unit noise, and two vectors to whiten."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 2))
    covariance = variance * np.exp(-np.sum((x[:, None] - x) ** 2, axis=2) / 8) + np.eye(size)
    draw = np.linalg.cholesky(covariance) @ rng.normal(size=size)
    return covariance, np.stack([np.ones(size), draw])


@each_method
@pytest.mark.parametrize("size", [30, 128])
@pytest.mark.parametrize("variance", [1.0, 1e9])
def test_the_error_is_what_the_condition_number_allows(x64, invert, size, variance):
    covariance, vectors = smooth_covariance(size, variance)
    factor = np.linalg.cholesky(covariance)
    expected = (
        linalg.cho_solve((factor, True), np.eye(size)),
        np.sum(np.log(np.diag(factor))),
        linalg.solve_triangular(factor, vectors.T, lower=True).T,
        linalg.cho_solve((factor, True), vectors.T).T,
    )
    tolerance = 1e-14 * np.linalg.cond(covariance)
    for found, wanted in zip(invert(covariance, vectors), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)


@each_method
def test_a_matrix_that_is_not_positive_definite_gives_nan(x64, invert):
    covariance, vectors = smooth_covariance(30, 1.0)
    covariance[-1, -1] = 0.0
    assert np.isnan(invert(covariance, vectors).half_log_det)
