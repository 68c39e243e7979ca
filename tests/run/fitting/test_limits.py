"""A response that rests on a limit."""

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import bppr_jax as bppr
from bppr_jax.cli import app
from bppr_jax.config.intake import prepare_job
from bppr_jax.sklearn import BPPRRegressor

LOWER, UPPER = 0.1, 0.7
X, X_NEW = np.split(np.random.default_rng(0).random((360, 3)), [60])
OPTIONS = {"limits": (LOWER, UPPER), "preset": "quick", "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*chains")


def overflow(x):
    return np.clip(np.sin(2 * x[:, 0]) + x[:, 1] ** 2 - x[:, 2] - 0.3, LOWER, UPPER)


Y, TRUTH = overflow(X), overflow(X_NEW)


@pytest.fixture(scope="module")
def fit():
    return bppr.fit(X, Y, noise_sd=0, **OPTIONS)


def test_nothing_passes_a_limit_and_the_rest_is_accurate(fit):
    draws, f = fit.predict_draws(X_NEW), fit.as_function()
    values = [draws, fit.predict_draws(X_NEW, noise=True), fit.predict(X_NEW)]
    values += [*fit.predict_interval(X_NEW), *fit.predict_interval(X_NEW, noise=True)]
    with jax.enable_x64(True):
        values.append(np.asarray(f(X_NEW, 3)))
    assert all(each.min() == pytest.approx(LOWER) and each.min() >= LOWER for each in values)
    assert all(each.max() <= UPPER for each in values)
    np.testing.assert_allclose(values[-1], draws[0, 3], atol=1e-6)
    assert np.sqrt(np.mean((values[2] - TRUTH) ** 2)) < 0.01
    assert np.mean(draws > LOWER) == pytest.approx(np.mean(TRUTH > LOWER), abs=0.02)
    assert f"limits (0.1, 0.7), with {np.isin(Y, [LOWER, UPPER]).sum()} rows on them" in str(fit)
    assert np.isfinite(fit.diagnose().rhat["f"]).all()


def test_a_row_on_a_limit_has_its_probability_as_its_likelihood(fit):
    values = fit.to_arviz().log_likelihood["y"].values.mean(axis=(0, 1))
    on = np.isin(Y, [LOWER, UPPER])
    assert np.all(values[on] <= 0) and np.median(values[on]) > -0.01 and np.median(values[~on]) > 2


@pytest.mark.compiles
def test_the_limits_are_saved_and_reach_updates_and_folds(fit, tmp_path):
    fit.save(tmp_path / "model.nc")
    loaded = bppr.load(tmp_path / "model.nc")
    np.testing.assert_array_equal(loaded.predict_draws(X_NEW), fit.predict_draws(X_NEW))
    updated = loaded.update(X_NEW[:3], TRUTH[:3], noise_sd=0, progress_bar=False)
    assert updated.predict_draws(X_NEW).min() == LOWER
    checked = fit.validate(folds=3, progress_bar=False)
    assert checked["lower"].min() == LOWER and checked["rmse"] < 0.05
    assert np.isfinite(checked["z"]).all() and checked["coverage"] > 0.85
    with pytest.raises(ValueError, match="beyond the limits"):
        loaded.update(X_NEW[:1], [-1.0], noise_sd=0)


def test_a_checkpoint_of_other_limits_is_refused(tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "work", "noise_sd": 0}
    bppr.fit(X, Y, **options)
    with pytest.raises(ValueError, match=r"its limits are \(0.1, 0.7\), not \(0.1, None\)"):
        bppr.fit(X, Y, **options | {"limits": (LOWER, None)})


def test_the_estimator_and_the_command_take_limits(fit, tmp_path):
    estimator = BPPRRegressor(noise_sd=0, random_state=0, **OPTIONS).fit(X, Y)
    mean, sd = estimator.predict(X_NEW, return_std=True)
    np.testing.assert_allclose(mean, fit.predict(X_NEW))
    assert np.isfinite(sd).all()
    np.savetxt(tmp_path / "runs.csv", np.c_[X, Y], delimiter=",", header="a,b,c,y", comments="")
    command = ["fit", str(tmp_path / "runs.csv"), "--target=y", "--preset=quick", "--noise-sd=0"]
    assert "limits (0.1, None)" in CliRunner().invoke(app, [*command, "--limits=0.1,none"]).output
    assert "must be LOWER,UPPER" in CliRunner().invoke(app, [*command, "--limits", "0.1"]).output


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"background": False}, {"chain_method": "vectorized"}])
def test_noise_beyond_a_limit_does_not_bias_the_rest(options):
    rng = np.random.default_rng(1)
    y = np.maximum(X[:, 0] - 0.5 + 0.1 * rng.normal(size=60), 0)
    fit = bppr.fit(X, y, **OPTIONS | options | {"limits": (0, None)})
    truth = np.maximum(X_NEW[:, 0] - 0.5 + 0.1 * rng.normal(size=(2000, 1)), 0).mean(axis=0)
    assert np.sqrt(np.mean((fit.predict(X_NEW) - truth) ** 2)) < 0.03


def test_many_values_on_an_end_of_the_range_bring_a_hint():
    with pytest.warns(UserWarning, match=r"limits=\(0.1, None\)"):
        prepare_job(X, np.maximum(X[:, 0] - 0.3, LOWER))


@pytest.mark.filterwarnings("error")
def test_counts_bring_no_hint_and_a_round_limit_no_doubt():
    assert prepare_job(X, np.random.default_rng(0).geometric(0.3, 60)).response.limits is None
    y = np.where(X[:, 0] < 0.3, -9999, X[:, 1])
    job = prepare_job(np.r_[X, X[y < 0]], np.r_[y, y[y < 0]], limits=(-9999, np.inf))
    assert job.response.limits == (-9999, None)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"limits": 0}, "must be a pair"),
        (Y, {"limits": (1, 0)}, "must be below"),
        (Y, {"limits": (np.nan, 1)}, "a number or None"),
        (Y, {"limits": (0.2, None)}, r"y is 0.1 in row \d+, beyond the limits"),
        (np.r_[np.full(57, LOWER), 0.2, 0.3, 0.4], {}, "Only 3 row"),
        (np.c_[Y, Y], {}, "limits does not work with several outputs"),
        (Y, {"preset": "paper"}, 'limits does not work with preset="paper"'),
        (Y, {"likelihood": "student"}, 'limits does not work with likelihood="student"'),
        (Y, {"transform": "log"}, 'limits does not work with transform="log"'),
    ],
)
def test_what_cannot_be_censored_is_refused_by_name(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prepare_job(X, y, **OPTIONS | options)
