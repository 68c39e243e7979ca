"""`Fit.validate`, its verdict and its plot."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bppr_jax import plots
from bppr_jax.config.intake import prepare_job
from bppr_jax.posterior.validation.verdict import verdict
from bppr_jax.run.fitting.folds import assign_folds, fold_jobs
from tests.posterior.analysed import constant, curves, mixed
from tests.storage.helpers import mixed_data, small_data
from tests.support import quick_fit

X, Y = small_data(rows=60)
X_NEW, Y_NEW = small_data(1, 300)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@functools.cache
def plain():
    return quick_fit(X, Y, background=False)


def test_test_rows_get_the_fits_own_predictions_and_their_scores():
    checked, mean = plain().validate(X_NEW, Y_NEW, prob=0.8), plain().predict(X_NEW)
    lower, upper = plain().predict_interval(X_NEW, 0.8)
    assert_allclose([checked[name] for name in ("mean", "lower", "upper")], [mean, lower, upper])
    sd = np.sqrt(plain().predict_draws(X_NEW).var(axis=(0, 1)) + plain().predict_noise(X_NEW) ** 2)
    z = (Y_NEW - mean) / sd
    assert_allclose(checked["z"], z)
    assert_allclose(checked["rmse"] ** 2, np.mean((Y_NEW - mean) ** 2))
    assert_allclose(checked["r2"], 1 - checked["rmse"] ** 2 / Y_NEW.var())
    assert checked["coverage"] == np.mean((lower <= Y_NEW) & (upper >= Y_NEW))
    normal = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(checked["crps"], normal.mean(), rtol=0.05)
    figure = plots.validation(checked)
    assert_allclose(figure.axes[0].collections[1].get_offsets().T, [Y_NEW, mean])
    assert f"RMSE {checked['rmse']:.3g}" in figure.get_suptitle()


def test_no_row_informs_its_own_prediction():
    """The fit goes through its runs, but noise cannot be predicted."""
    y = np.random.default_rng(1).normal(size=60)
    fit = quick_fit(X, y, noise_sd=0)
    checked = fit.validate(folds=2, progress_bar=False)
    assert np.std(fit.predict(X) - y) < 0.01 and checked["r2"] < 0.1
    assert_array_equal(checked["y"], y)
    with pytest.warns(UserWarning, match="5 of the 9 test rows are training rows"):
        seen = fit.validate(np.vstack([X[:5], X_NEW[:4]]), np.r_[y[:5], Y_NEW[:4]])
    assert "cannot be trusted" in seen.attrs["verdict"]


@pytest.mark.filterwarnings("ignore:Left out")
def test_folds_follow_the_rows_weights_and_positions():
    sd = np.where(np.arange(60) % 2, 0.05, 0.5)
    y = 3 * X[:, 0] + sd * np.random.default_rng(2).normal(size=60)
    y[7] = np.nan
    fit = quick_fit(X, y, weights=sd**-2, missing="drop", background=False)
    checked = fit.validate(folds=3, progress_bar=False)
    assert_array_equal(checked["row"], np.delete(np.arange(60), 7))
    for _, z in checked["z"].groupby(checked["row"] % 2):
        assert 0.6 < z.std() < 1.5
    with pytest.warns(UserWarning, match="Left out 1 of 3 test rows"):
        assert_array_equal(fit.validate(X_NEW[:3], [1, np.nan, 2])["row"], [0, 2])


def test_several_outputs_are_scored_and_plotted_each_or_together():
    checked = curves()[0].validate(folds=2, progress_bar=False)
    assert checked["z"].dims == ("row", "output") and checked["crps"].dims == ("output",)
    assert 0.025 < checked["rmse"].median() < 0.06 and checked["coverage"].mean() > 0.88
    assert len(plots.validation(checked).axes[2].lines[0].get_xdata()) == 64 * 12
    assert plots.validation(checked, output=-1).axes[0].get_xlabel() == "actual y12"
    with pytest.raises(ValueError, match="no output named 'z'"):
        plots.validation(checked, output="z")


def test_two_classes_get_a_log_loss_and_a_reliability_plot():
    labels = np.where(np.median(Y) < Y, "high", "low")
    checked = quick_fit(X, labels, likelihood="bernoulli").validate(folds=3, progress_bar=False)
    chances = np.where(labels == "low", checked["mean"], 1 - checked["mean"])
    assert_allclose(checked["log_loss"], -np.log(chances).mean())
    assert (
        checked["log_loss"] < 0.6 and checked["y"].groupby("fold").sum().values.tolist() == [10] * 3
    )
    assert plots.validation(checked).axes[0].get_xlabel() == "predicted probability of low"


@pytest.mark.compiles
@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "student"},
        {"likelihood": "heteroscedastic"},
        {"preset": "paper"},
        {"transform": "auto"},
    ],
)
def test_folds_agree_with_test_rows_under_other_models(options):
    fit = quick_fit(X, Y + 2, background=False, **options)
    folds, test = fit.validate(progress_bar=False), fit.validate(X_NEW, Y_NEW + 2)
    assert 0.7 < folds["rmse"] / test["rmse"] < 1.6 and folds["coverage"] > 0.83


def test_a_constant_response_and_categories_give_no_nan():
    checked = constant().validate(X_NEW[:9, :2], np.full(9, 3.0))
    assert not checked["z"].any() and (checked["r2"], checked["coverage"]) == (1, 1)
    assert mixed()[0].validate(folds=2, progress_bar=False)["r2"] > 0.8


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(2, 20))
def test_runs_at_one_input_share_a_fold(seed, folds):
    rng = np.random.default_rng(seed)
    rows = np.r_[:30, rng.integers(30, size=20)]
    assigned = assign_folds(prepare_job(X[rows], Y[:50]), folds, rng)
    assert_array_equal(assigned, assigned[rows])
    assert np.ptp(np.bincount(assigned[:30], minlength=folds)) <= 1


def test_a_fold_keeps_the_model_and_finds_its_own_components():
    inputs, y = mixed_data(rows=22)
    job = prepare_job(inputs, y, num_components=2)
    assigned = assign_folds(job, 5, np.random.default_rng(0))
    for fold, part in enumerate(fold_jobs(job, assigned)):
        assert part.options.method == job.options.method and len(part.Y) < 20
        own = prepare_job(inputs[assigned != fold], y[assigned != fold], num_components=2)
        assert_allclose(part.response.loadings, own.response.loadings)


@pytest.mark.parametrize(
    ("count", "coverage", "words"),
    [
        (80, [0.85], "too narrow to be trusted"),
        (80, [0.9125], "may be somewhat narrow"),
        (80, [0.95], "can be trusted:"),
        (10**6, [0.945], "can be trusted:"),
        (400, [1.0], "wider than they need be"),
        (10, [1.0], "too few rows"),
        (80, [1, 1, 0.8], "of '2' are too narrow"),
    ],
)
def test_the_verdict_allows_for_chance(count, coverage, words):
    ones, names = np.ones((count, len(coverage))), list(map(str, range(len(coverage))))
    variables = {
        "upper": (("row", "output"), ones),
        "lower": 0,
        "rmse": 1,
        "z": (("row", "output"), ones),
    }
    data = xr.Dataset(variables | {"coverage": ("output", coverage)}, {"output": names})
    assert words in verdict(data.assign_attrs(prob=0.95))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": X}, "both X and y"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 61}, "only 60 different rows"),
        ({"weights": 2}, "need X and y"),
        ({"X": X[:0], "y": Y[:0]}, "nothing to validate"),
        ({"X": X[:2], "y": [1, np.nan]}, "missing value"),
    ],
)
def test_senseless_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plain().validate(**options)
