"""The first guess at outliers goes by a row's neighbours, and not by its size."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.initialisation import outliers
from bppr_jax.mcmc.initialisation.outliers import MAX_ROWS


@functools.cache
def prior_on_two_inputs():
    x, y, _ = data_set(20)
    return prepare_job(x, y).tasks()[0].problem.prior


def initial_weights(x, y, sqrt_weights):
    prior = prior_on_two_inputs()
    padded = np.pad(x, ((0, 0), (0, len(prior.allowed_inputs) - 2)))
    return outliers.initial_weights(prior, padded, y, sqrt_weights)


def data_set(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.7, 1.7, (rows, 2))
    return x, np.sin(x[:, 0]) + x[:, 1] + 0.05 * rng.normal(size=rows), np.ones(rows)


@pytest.mark.parametrize("rows", [60, pytest.param(500, marks=pytest.mark.slow)])
def test_outliers_within_the_range_of_y_are_rejected(rows):
    x, y, sqrt_weights = data_set(rows)
    wrong = np.arange(rows) % 20 == 0
    weights = initial_weights(x, y - 1.5 * wrong * np.sign(y), sqrt_weights)
    assert weights[wrong].max() < 0.02 and np.mean(weights[~wrong] == 1) > 0.95


@pytest.mark.slow
def test_a_high_peak_keeps_its_weight():
    x, y, sqrt_weights = data_set(300)
    peak = 7 * np.exp(-np.sum(x**2, axis=1) / 0.3)
    assert np.sum(peak > 4) > 5 and np.all(
        initial_weights(x, y + peak, sqrt_weights)[peak > 4] == 1
    )


def test_a_row_of_little_weight_may_be_far():
    x, y, sqrt_weights = data_set(60)
    y[0], light = y[0] + 2, np.r_[0.02, sqrt_weights[1:]]
    assert initial_weights(x, y, sqrt_weights)[0] < 0.01 and initial_weights(x, y, light)[0] == 1


@pytest.mark.slow
def test_extreme_rows_do_not_excuse_each_other_wherever_they_are_in_the_data():
    x, y, sqrt_weights = data_set(MAX_ROWS + 200)
    extreme = x[:, 0] > 1.6
    assert extreme[MAX_ROWS:].any()
    assert initial_weights(x, np.where(extreme, -99, y), sqrt_weights)[extreme].max() < 1e-4


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.integers(5, 40), st.floats(20, 1e100), st.booleans())
def test_one_gross_error_is_rejected_however_large(rows, size, flat):
    x, y, sqrt_weights = data_set(rows, seed=rows)
    weights = initial_weights(x, np.r_[size, y[1:] * (not flat)], sqrt_weights)
    assert np.all((weights > 0) & (weights <= 1)) and weights[0] < 0.04 and weights.argmin() == 0
