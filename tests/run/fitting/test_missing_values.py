"""Gaps, ordered levels and levels without data, from the fit to every analysis."""

import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from typer.testing import CliRunner

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.cli import app
from bppr_jax.sklearn import BPPRRegressor
from tests.support import quick_fit

QUICK = {"num_chains": 2, "num_warmup": 1000, "num_samples": 1000, "thinning": 50}
GRADES = ["low", "mid", "high", "top"]

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")


def data():
    """A gap in `a` adds 3 to y, and each grade adds 1. No row has the top grade."""
    rng = np.random.default_rng(0)
    a, b, grade = rng.random(48), rng.random(48), np.arange(48) % 3
    a[::4] = np.nan
    y = np.nan_to_num(a, nan=3.5) + grade + 0.05 * rng.standard_normal(48)
    grades = pd.Categorical.from_codes(np.where(np.arange(48) == 7, -1, grade), GRADES, True)
    return pd.DataFrame({"a": a, "b": b, "grade": grades}), pd.Series(y, name="y")


X, Y = data()


@pytest.fixture(scope="module")
def fit():
    return quick_fit(X, Y, missing="impute")


def test_the_model_learns_from_a_gap(fit):
    new = pd.DataFrame({"a": [0.5, None, 0.5], "b": [0.5, 0.5, None], "grade": "low"})
    assert_allclose(fit.predict(new), [0.5, 3.5, 0.5], atol=0.2)
    assert "imputed in a (12), grade (1)" in str(fit)
    alone = quick_fit(X, Y, missing="impute", background=False, prior=bppr.Prior(max_ridges=32))
    assert any("a is missing" in formula for formula in alone.ridges().formula)
    assert fit.inclusion().sel(feature="a") == 1


def test_a_level_without_data_is_predicted(fit):
    assert 0.5 < fit.predict({"a": 0.5, "b": 0.5, "grade": "top"})[0] < 2.5


def test_effects_keep_the_order_of_the_levels(fit):
    effect = fit.ale("grade").mean(("chain", "draw"))
    assert effect["grade"].values.tolist() == GRADES[:3]
    assert_allclose(np.diff(effect), 1, atol=0.2)
    slope = fit.ale("a").mean(("chain", "draw"))
    assert np.polyfit(slope["a"], slope, 1)[0] == pytest.approx(1, abs=0.3)
    assert fit.sobol(num_draws=4)["total"].mean(("chain", "draw")).argmax("feature") == 2


def test_plots(fit):
    labels = plots.ale(fit).axes[2].get_xticklabels()
    assert [label.get_text() for label in labels] == GRADES[:3]
    places = plots.ale_2d(fit, "a", "grade").lines[0].get_ydata()
    assert_array_equal(np.round(places), X.dropna().grade.cat.codes)
    assert plots.ridges(fit).axes and plots.predicted(fit, X, Y).lines
    plt.close("all")


def test_exports(fit):
    numbers = np.asarray(fit.to_arviz().constant_data["X"])
    assert_array_equal(np.isnan(numbers), X.isna())
    f = fit.as_function()
    with jax.enable_x64(True):
        for values in (f(numbers), jax.jit(f)(numbers)):
            assert_allclose(values, fit.predict(X), atol=1e-6)


def test_files_and_checkpoints(fit, tmp_path):
    fit.save(tmp_path / "model.nc")
    loaded = bppr.load(tmp_path / "model.nc")
    assert loaded._job.inputs == fit._job.inputs
    assert_array_equal(loaded.predict(X), fit.predict(X))
    for _ in range(2):
        again = quick_fit(X, Y, missing="impute", checkpoint=tmp_path / "work.ckpt")
        assert_array_equal(again.predict(X), fit.predict(X))


def test_estimator_and_batch(fit):
    estimator = clone(BPPRRegressor(missing="impute", random_state=0, **QUICK)).fit(X, Y)
    assert_array_equal(estimator.predict(X), fit.predict(X))
    assert_array_equal(estimator.predict(X.to_dict("records")), fit.predict(X))
    with pytest.warns(UserWarning, match="Left out 13 of 48 rows"):
        (dropped,) = bppr.fit_batch([(X, Y)], missing="drop", progress_bar=False, **QUICK)
    assert "13 rows left out" in str(dropped)


def test_command_line(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.assign(y=Y).to_csv("data.csv.bz2")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    command = ["fit", "data.csv.bz2", "--target=y", "--header=1", "--out=model.nc", *flags]
    refusal = CliRunner().invoke(app, command)
    assert "line 2" in refusal.output and "--missing impute" in refusal.output
    assert CliRunner().invoke(app, [*command, "--missing=impute"]).exit_code == 0
    output = CliRunner().invoke(app, ["predict", "model.nc", "data.csv.bz2"]).stdout
    assert_allclose(pd.read_csv(io.StringIO(output))["mean"], fit.predict(X))
