"""Outputs that are missing in every run."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.sklearn import BPPRRegressor
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:y is missing in every", "ignore::bppr_jax.ConvergenceWarning"
)

X = np.random.default_rng(0).random((50, 3))
LAND = np.isin(np.arange(12), [0, 7])
FULL = np.outer(X[:, 0], np.arange(12.0)) + 3 * X[:, 1:2]
Y = np.where(LAND, np.nan, FULL)


@functools.cache
def fitted():
    return quick_fit(X[:44], Y[:44], num_components=2)


def assert_nan_on_land(values):
    assert_array_equal(np.isnan(values), np.broadcast_to(LAND, np.shape(values)))


@pytest.mark.parametrize("missing", ["error", "drop", "impute"])
@pytest.mark.parametrize("y", [Y, np.ma.masked_array(FULL, np.isnan(Y))])
def test_the_job_is_that_of_the_other_outputs(missing, y):
    with pytest.warns(UserWarning, match="every row of 'y1', 'y8', which will be predicted as NaN"):
        job = prepare_job(X, y, missing=missing, scale_outputs=True)
    sea = prepare_job(X, Y[:, ~LAND], scale_outputs=True)
    assert_allclose(job.response.scores(job.Y), sea.response.scores(sea.Y), atol=1e-10)
    assert_array_equal(joined_job(job, X[:2], y[:2], None, None).Y, np.vstack([Y, Y[:2]]))
    with pytest.raises(ValueError, match="value for 'y1' in row 0"):
        joined_job(job, X[:2], FULL[:2], None, None)


def test_other_gaps_are_still_missing_values():
    y = Y.copy()
    y[4, 2] = np.nan
    with pytest.raises(ValueError, match=r"'y3' has a missing value .* row 4"):
        prepare_job(X, y)
    with pytest.warns(UserWarning, match="Left out 1 of 50"):
        assert_array_equal(prepare_job(X, y, missing="drop").rows.failed, X[4:5])
    with pytest.raises(ValueError, match="missing value"):
        prepare_job(X, np.nan * Y)


def test_a_basis_may_cover_the_land_or_not():
    vectors = np.c_[np.ones(12), np.arange(12)]
    for basis in (np.linalg.qr(vectors).Q, np.linalg.qr(vectors * ~LAND[:, None]).Q + 0 * Y[:2].T):
        response = prepare_job(X, Y, basis=basis).response
        assert_allclose(response.center + response.scores(Y) @ response.loadings, Y)


def test_every_prediction_is_nan_there_and_right_elsewhere():
    fit = fitted()
    for mean in (fit.predict(X), fit.as_function()(X), fit.predict_draws(X, draws=3)):
        assert_allclose(mean, Y, atol=0.2)
    for values in (
        fit.predict_draws(X, noise=True),
        fit.predict_interval(X),
        fit.predict_interval(X, noise=False),
        fit.predict_noise(X),
        fit.ale(0),
        fit.to_arviz().posterior_predictive["y"],
    ):
        assert_nan_on_land(values)
    assert np.isfinite(fit.to_arviz().log_likelihood["y"]).all() and "nan" not in repr(fit)
    indices = fit.sobol(bounds=(0, 1), num_points=256)
    assert_nan_on_land(indices["total_by_output"])
    squares = np.sum(np.arange(12)[~LAND] ** 2)
    assert float(indices["total"][..., 0].mean()) == pytest.approx(squares / (squares + 90), 0.03)


def test_it_is_saved_resumed_and_updated(tmp_path):
    for _ in range(2):
        quick_fit(X[:44], Y[:44], num_components=2, checkpoint=tmp_path / "fit.nc")
    fit = bppr.load(tmp_path / "fit.nc")
    assert_array_equal(fit.predict(X), fitted().predict(X))
    assert_allclose(fit.update(X[44:], Y[44:], progress_bar=False).predict(X), Y, atol=0.2)


def test_suggestions_plots_and_scores_use_the_other_outputs():
    fit = fitted()
    assert np.isfinite(fit.suggest(2)).all() and fit.suggest(goal="maximize", output=5)[0, 0] > 0.9
    for call in (fit.suggest, functools.partial(plots.predicted, fit)):
        with pytest.raises(ValueError, match="'y8' is missing in every training row"):
            call(output=7)
    assert "nan" not in plots.predicted(fit, X, Y).get_title()
    assert len(plots.residuals(fit).lines[0].get_xdata()) == 440
    assert_nan_on_land(plots.curves(fit, X[:1], Y[:1]).lines[0].get_ydata())
    assert_nan_on_land(plots.basis(fit).lines[0].get_ydata())
    model = BPPRRegressor(**QUICK, num_components=2, random_state=0).fit(X[:44], Y[:44])
    assert model.score(X[44:], Y[44:]) > 0.99
    assert_nan_on_land(model.predict(X, return_std=True))
