"""Outputs in different units, under a transform, and of more than two dimensions."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.data.links import Link
from bppr_jax.run.fitting.scales import keep_scales, learn_scales
from bppr_jax.sklearn import BPPRRegressor
from bppr_jax.storage.matching import differences
from bppr_jax.storage.models import Run
from tests.storage.helpers import assert_same_fit
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::bppr_jax.ConvergenceWarning"
)

RNG = np.random.default_rng(0)
X, X_NEW, TIMES = RNG.random((60, 3)), RNG.random((64, 3)), np.linspace(0, 1, 6)
SAMPLE = ("chain", "draw")


def decay(X):
    return np.exp(2 * X[:, 1:2] - 8 * TIMES * X[:, :1])


CURVES = decay(X) * np.exp(0.01 * RNG.normal(size=(60, 6)))
LABELS = {"time": pd.date_range("2030-01-01", periods=3), "place": ["north", "south"]}
FIELD = xr.DataArray(CURVES.reshape(60, 3, 2), LABELS, ("run", *LABELS), "depth", {"units": "m"})
FIELD = FIELD.assign_coords(height=("place", [0.5, 9.0]))
LOGGED = {"transform": "log", "num_components": 2, "background": False}


@functools.cache
def logged():
    return quick_fit(X, CURVES, **LOGGED)


def test_a_few_outputs_in_different_units_are_each_fitted_alone():
    Y = np.column_stack([1e4 * X[:, 0], X[:, 1] ** 2, 0 * X[:, 0], 1e-3 * X[:, 2]])
    job = prepare_job(X, Y)
    assert job.response.separate and not job.response.truncation_sd.any()
    for score, y in zip(job.response.scores(Y).T, Y.T[[0, 1, 3]], strict=True):
        assert_allclose(score, prepare_job(X, y).response.scores(y)[:, 0], atol=1e-12)
    assert len(joined_job(job, X_NEW[0], [1, 1, 1, 0], None, None).response.loadings) == 4
    redundant = prepare_job(X, Y[:, [0, 0, 0, 1, 1]] * [1, 2, 3, 1, 2]).response
    assert len(redundant.loadings) == 2 and not redundant.separate
    assert len(prepare_job(X, Y, num_components=0.99).response.loadings) == 1
    with pytest.warns(UserWarning, match="miss most of the variance of 'y2', 'y4'"):
        assert len(prepare_job(X, Y, preset="paper").response.loadings) == 1


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.5, 0.25, 0.0]))
def test_a_link_has_its_inverse_and_its_slope(seed, power):
    Y = np.random.default_rng(seed).lognormal(size=(20, 3)) * [1e-6, 1, -1]
    link, wide = Link.for_outputs(Y, power), np.vstack([Y, 5 * Y.max(axis=0)])
    working = link(wide)
    assert_allclose(link.inverse(working), wide, rtol=1e-9)
    sd, step = 0.1 * working.std(axis=0), 1e-6 * working.std(axis=0)
    change = link.expected(working + step, sd) - link.expected(working - step, sd)
    assert_allclose(link.slope(working, sd), change / (2 * step), rtol=1e-4)


def test_under_log_curves_are_positive_and_every_prediction_agrees():
    fit, truth = logged(), decay(X_NEW)
    mean, draws, noisy = (
        fit.predict(X_NEW),
        fit.predict_draws(X_NEW),
        fit.predict_draws(X_NEW, True),
    )
    assert min(draws.min(), noisy.min()) > 0
    # The error is below the noise, 1%, and is nowhere more than the draws allow for.
    errors, sd = np.log(mean / truth), np.log(noisy).std(axis=(0, 1))
    assert np.sqrt(np.mean(errors**2)) < 0.01 and np.abs(errors / sd).max() < 3
    assert_allclose(draws.mean(axis=(0, 1)), mean)
    assert_allclose(fit.predict_draws(X_NEW[:2], draws=21), draws[1, 1, :2])
    assert_allclose(
        fit.predict_interval(X_NEW, 0.5, False),
        np.quantile(draws, [0.25, 0.75], (0, 1), method="hazen"),
    )
    assert np.std((noisy - draws) / fit.predict_noise(X_NEW)) == pytest.approx(1, abs=0.1)
    checked = fit.validate(
        X_NEW, truth * np.exp(0.01 * np.random.default_rng(1).normal(size=truth.shape))
    )
    assert checked["lower"].min() > 0 and 0.88 < checked["coverage"].mean() < 1
    f = pickle.loads(pickle.dumps(fit.as_function()))
    assert_allclose(jax.jit(f)(X_NEW[:2]), mean[:2], rtol=1e-3)
    assert_allclose(f(X_NEW[:2], 21), draws[1, 1, :2], rtol=1e-3)
    assert fit.to_arviz().posterior_predictive["y"].min() > 0 and "transform: log" in str(fit)


def test_under_log_the_analyses_are_of_the_curves_and_not_of_their_logs():
    def moments(rate):
        return np.expm1(rate) / rate, np.expm1(2 * rate) / (2 * rate)

    (a, aa), (b, bb) = moments(-8), moments(2)
    first = np.array([(aa - a**2) * b**2, (bb - b**2) * a**2, 0]) / (aa * bb - (a * b) ** 2)
    indices = logged().sobol(bounds=(0, 1), num_points=1024, num_draws=5).mean(SAMPLE)
    assert_allclose(indices["first_order_by_output"][:, -1], first, atol=0.04)
    effects = logged().ale("x2", num_draws=5).mean(SAMPLE)
    assert_allclose(np.diff(effects[:, 0]), np.diff(np.exp(2 * effects["x2"].values)), atol=0.03)
    assert_allclose(logged().ale("x2", num_draws=5, output=3).mean(SAMPLE), effects[:, 3])
    points = np.random.default_rng(2).random((20_000, 2))
    total = np.mean(decay(points) ** 2 @ (4 + 64 * TIMES**2))
    values = logged().active_subspace(bounds=(0, 1), num_points=256, num_draws=5)["eigenvalues"]
    assert values.sum("direction").mean() == pytest.approx(total, rel=0.15)
    assert logged().suggest(goal="maximize", output=-1)[0, 0] < 0.05


def test_auto_gives_curves_one_power_that_updates_and_checkpoints_keep():
    asked = prepare_job(X, np.c_[CURVES, X[:, 0] - 0.5], transform="auto", num_components=3)
    job = learn_scales(asked)
    assert job.response.link.power == 0 and job.response.link.top[-1] == 0
    assert differences([Run(job, [])], [asked]) == []
    grown = keep_scales(joined_job(job, X_NEW[0], np.r_[decay(X_NEW)[0], 0], None, None), job)
    assert grown.response.link.power == 0 and len(grown.response.loadings) == 3
    with pytest.raises(ValueError, match="least value of 'y7'"):
        prepare_job(X, np.c_[CURVES, X[:, 0] - 0.5], transform="log")


def test_a_transform_goes_with_no_noise_and_with_weights():
    y = decay(X)[:, -1]
    assert_allclose(quick_fit(X, y, transform="log", noise_sd=0).predict(X), y, rtol=5e-3)
    sd = np.where(np.arange(60) % 2, 0.02, 0.4)
    noisy = y * np.exp(sd * np.random.default_rng(3).normal(size=60))
    fit = quick_fit(X, noisy, transform="log", weights=sd**-2, background=False)
    assert np.abs(fit.predict(X) / y - 1).max() < 0.06
    lower, upper = fit.predict_interval(X[:1], weights=0.4**-2)
    assert np.log(upper / lower) == pytest.approx(2 * 1.96 * 0.4, rel=0.3)
    with pytest.raises(ValueError, match="noise_sd above 0 does not work with transform"):
        prepare_job(X, y, transform="log", noise_sd=0.1)


def test_a_field_keeps_its_shape_and_labels(tmp_path):
    fit = quick_fit(X, FIELD, **LOGGED)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(bppr.load(tmp_path / "fit.nc"), fit)
    fit, new = bppr.load(tmp_path / "fit.nc"), pd.DataFrame(X[:2], index=["a", "b"])
    expected = FIELD[:2].copy(data=logged().predict(X[:2]).reshape(2, 3, 2))
    xr.testing.assert_identical(fit.predict(new), expected.assign_coords(run=["a", "b"]))
    assert fit.predict_draws(new).dims == (*SAMPLE, *FIELD.dims)
    assert fit.predict_draws(new, draws=[1]).dims == ("draw", *FIELD.dims)
    assert fit.predict_interval(new)[0].dims == fit.predict_noise(new).dims == FIELD.dims
    assert fit.as_function()(X[:2], 0).shape == (2, 3, 2) and "3 x 2 (time, place)" in str(fit)
    for y in (FIELD[0], FIELD[0].T, FIELD[:1, ::-1], FIELD[0].values):
        grown = joined_job(fit._job, X_NEW[0], y, None, None)
        assert_array_equal(grown.Y[-1], CURVES[0])
        assert grown.response.layout == fit._job.response.layout
    with pytest.raises(ValueError, match="labels differ"):
        fit.validate(X, FIELD.assign_coords(place=["east", "west"]))
    with pytest.raises(ValueError, match=r"shape \(2, 3\), but in training it had \(3, 2\)"):
        fit.validate(X, FIELD.values.swapaxes(1, 2))


def test_a_plain_field_reaches_the_estimator():
    model = BPPRRegressor(**QUICK, **LOGGED, random_state=0).fit(X, FIELD.values)
    assert_array_equal(model.predict(X_NEW), logged().predict(X_NEW).reshape(-1, 3, 2))
    assert model.score(X_NEW, decay(X_NEW).reshape(-1, 3, 2)) > 0.99
    assert model.fit_.output_names[1] == "y[0,1]"
