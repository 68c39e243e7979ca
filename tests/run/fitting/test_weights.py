"""Weights and known noise, with a background and without."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.data import Rows
from bppr_jax.model.padding import shuffled_order
from tests import reference
from tests.posterior.analysed import background_of, kernel_of
from tests.storage.helpers import assert_same_fit
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

rng = np.random.default_rng(0)
X, X_NEW = rng.random((60, 2)), rng.random((40, 2))
SD = rng.permutation(np.geomspace(0.03, 1.5, 60))


def f(X):
    return np.sin(6 * X[:, 0]) * np.cos(3 * X[:, 1])


Y = f(X) + SD * rng.standard_normal(60)


@functools.cache
def fitted(kind, background):
    options = {"plain": {}, "weights": {"weights": SD**-2}, "known": {"noise_sd": SD}}[kind]
    return quick_fit(X, Y, background=background, **options)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("kind", ["weights", "known"])
def test_knowing_the_noise_helps_and_sigma_is_its_root_mean_square(kind, background):
    errors = [np.std(fitted(k, background).predict(X_NEW) - f(X_NEW)) for k in (kind, "plain")]
    assert errors[0] < 0.7 * errors[1]
    sigma = fitted(kind, background).to_arviz().posterior["sigma"]
    tolerance = 1e-9 if kind == "known" else 0.4
    assert float(sigma.mean()) == pytest.approx(np.sqrt(np.mean(SD**2)), rel=tolerance)
    assert np.isfinite(fitted(kind, background).diagnose().mc_error)


def test_equal_weights_give_the_unweighted_fit_and_zeros_leave_rows_out():
    plain = fitted("plain", True).predict_draws(X_NEW)
    more, weights = np.vstack([X_NEW[:3], X]), np.r_[0, 0, 0, np.full(60, 7)]
    fit = quick_fit(more, np.r_[np.nan, 1e9, 0, Y], weights=weights, background=True)
    np.testing.assert_array_equal(fit.predict_draws(X_NEW), plain)
    assert "3 rows of weight zero left out" in str(fit)


def test_a_new_row_has_the_noise_that_it_is_given():
    fit = fitted("weights", False)
    sigma = fit._posterior.sigma.mean() / np.sqrt(np.mean(SD**2))
    for options, sd in [({"weights": [1e-2, 1e-4]}, sigma), ({"noise_sd": [10, 100]}, 1)]:
        lower, upper = fit.predict_interval(X_NEW[:2], **options)
        np.testing.assert_allclose(upper - lower, 3.92 * sd * np.r_[10, 100], rtol=0.06)
    draws = fit.predict_draws(np.tile(X_NEW[:2], (30, 1)), True, noise_sd=np.tile([10, 100], 30))
    np.testing.assert_allclose(draws.reshape(-1, 2).std(axis=0), [10, 100], rtol=0.1)
    bounds = fit.predict_interval(X_NEW, noise_sd=0), fit.predict_interval(X_NEW, noise=False)
    np.testing.assert_allclose(*bounds, atol=0.15)
    np.testing.assert_allclose(fit.predict_noise(X_NEW) ** 2, np.mean(fit._posterior.sigma**2))


def test_the_log_likelihood_and_the_posterior_predictive_use_each_rows_noise():
    fit = fitted("known", False)
    data = fit.to_arviz(X)
    expected = stats.norm.logpdf(Y, data.posterior["f"], SD)
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    z = (data.posterior_predictive["y"].values - data.posterior["f"].values) / SD
    assert z[..., SD < 0.1].std() == pytest.approx(1, abs=0.1) == z[..., SD > 0.5].std()
    np.testing.assert_array_equal(data.constant_data["noise_sd"], SD)


def test_a_weighted_background_agrees_with_dense_algebra():
    fit = fitted("weights", True)
    posterior = fit._posterior
    source, back = background_of(fit), np.argsort(shuffled_order(60))
    x, weights, unit, z = source.x[back], SD**-2 / np.mean(SD**-2), posterior.units[0], []
    log_likelihood = np.concatenate(fit.to_arviz().log_likelihood["y"].values)
    all_noise = (Y - np.concatenate(fit.predict_draws(X))) / unit
    for run in source.kernel_runs:  # the draws that share a kernel
        covariance = reference.background_covariance(kernel_of(fit, run.start), x, x)
        precision = np.linalg.inv(covariance + np.diag(1 / weights))
        residuals = source.residuals(slice(None))[run, back]
        sigma = posterior.function.ridges[0].sigma[run, None]
        errors, sd = residuals @ precision / np.diag(precision), sigma / np.sqrt(np.diag(precision))
        expected = stats.norm.logpdf(unit * errors, 0, unit * sd)
        np.testing.assert_allclose(log_likelihood[run], expected, atol=1e-6)
        # At a training row, y - f is the noise, whose conditional distribution is known.
        spread = sigma * np.sqrt(1 / weights - np.diag(precision) / weights**2)
        z.append((all_noise[run] - residuals @ precision / weights) / spread)
    z = np.concatenate(z)
    assert abs(z.mean()) < 0.2 and z.std() == pytest.approx(1, abs=0.15)


def test_without_noise_the_fit_goes_through_its_runs():
    y = f(X) + (X[:, 0] > 0.5)
    fit = quick_fit(X, y, noise_sd=0)
    assert np.abs(fit.predict_draws(X) - y).max() < 1e-3 * y.std()
    assert np.std(fit.predict(X_NEW) - f(X_NEW) - (X_NEW[:, 0] > 0.5)) < 0.4 * y.std()
    mixed = quick_fit(X, Y := y + (SD > 0.3) * (X[:, 1] - 0.5), noise_sd=0.3 * (SD > 0.3))
    assert np.abs(mixed.predict(X) - Y)[SD <= 0.3].max() < 1e-3


@pytest.mark.parametrize("name", ["weights", "noise_sd"])
def test_several_outputs_and_batches_and_files(name, tmp_path):
    row_options, both = (
        {name: SD**-2 if name == "weights" else SD},
        np.column_stack([Y, Y + X[:, 1]]),
    )
    options = QUICK | {"num_components": 2, "checkpoint": tmp_path / "work"}
    fit, plain = bppr.fit_batch([(X, both, row_options), (X, both)], **options)
    errors = [np.std(each.predict(X_NEW)[:, 0] - f(X_NEW)) for each in (fit, plain)]
    assert errors[0] < 0.8 * errors[1]
    fit.save(tmp_path / "model")
    assert_same_fit(loaded := bppr.load(tmp_path / "model"), fit)
    np.testing.assert_array_equal(loaded.predict_interval(X_NEW), fit.predict_interval(X_NEW))
    with pytest.raises(ValueError, match=f"its {name} and this call's differ"):
        bppr.fit_batch([(X, both, {name: SD[::-1]}), (X, both)], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -SD}, "weights cannot be negative.*row 0"),
        ({"weights": np.r_[SD[1:], np.nan], "missing": "drop"}, "missing value in row 59"),
        ({"weights": np.r_[SD[1:], np.inf]}, "weights.*row 59"),
        ({"weights": 0 * SD}, "60 of the 60 weights are zero"),
        ({"weights": SD[1:]}, "each of X's 60 rows"),
        ({"weights": "w"}, "Pass the column itself"),
        ({"noise_sd": -1}, "noise_sd cannot be negative"),
        ({"noise_sd": np.ones((60, 2))}, "2 column"),
        ({"noise_sd": 1, "weights": SD}, "weights does not work with noise_sd"),
        ({"noise_sd": 0, "background": False}, "noise_sd=0 does not work with background=False"),
        ({"noise_sd": 0, "preset": "paper"}, 'noise_sd=0 does not work with preset="paper"'),
        ({"noise_sd": 1, "likelihood": "student"}, "student.*noise_sd"),
        ({"noise_sd": SD, "transform": "auto"}, "above 0 does not work with transform"),
    ],
)
def test_bad_weights_and_noise_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        prepare_job(X, Y, **options)


def test_weights_that_are_out_of_step_or_senseless_for_new_rows_are_refused():
    with pytest.raises(ValueError, match="X and weights have different indexes"):
        prepare_job(pd.DataFrame(X), Y, weights=pd.Series(SD)[::-1])
    with pytest.raises(TypeError, match="Data set 0"):
        bppr.fit_batch([(X, Y, {"seed": 1})])
    for kind, options, message in [
        ("weights", {"weights": 0}, "positive weight"),
        ("weights", {"weights": 1, "noise": False}, "need noise=True"),
        ("known", {"weights": 1}, "known noise_sd"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(kind, False).predict_interval(X_NEW, **options)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=9), st.floats(0.1, 10))
def test_known_noise_becomes_a_variance_and_weights_of_mean_one(sds, unit):
    weights, variance = Rows(noise_sd=np.array(sds)).precisions(len(sds), unit)
    assert weights.mean() == pytest.approx(1)
    np.testing.assert_allclose(unit * np.sqrt(variance / weights), sds)
