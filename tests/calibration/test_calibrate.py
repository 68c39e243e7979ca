"""`Fit.calibrate`, its warnings and its plots."""

import json
import pickle
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bppr_jax as bppr
from benchmarks.problems.studies import STUDIES
from bppr_jax import plots
from tests.calibration.studied import AT, LOAD, TRUTH, calibrated, observed, simulate, study
from tests.plots.test_plots import shown_text
from tests.posterior.analysed import curves
from tests.support import quick_fit

QUIET = {"progress_bar": False}
NAME = LOAD.replace("/", "∕")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


def holds(found, truth):
    return all(
        np.quantile(found.posterior[name], 0.001)
        < value
        < np.quantile(found.posterior[name], 0.999)
        for name, value in truth.items()
    )


def test_both_modes_the_whole_number_and_the_level_are_found():
    found = calibrated().posterior
    load = found[NAME].values
    assert list(found.data_vars) == [NAME, "layers", "coat"]
    assert 0.35 < np.mean(load > 0) < 0.65 and abs(np.median(np.abs(load)) - 0.6) < 0.03
    assert found["layers"].dtype.kind == "i" and np.mean(found["layers"].values == 2) > 0.95
    levels = np.array(json.loads(found["coat"].attrs["levels"]))
    assert np.mean(levels[found["coat"].values] == "zinc") > 0.95
    assert "layers is whole from 1 to 3" in found.attrs["assumed"] and not found.attrs["warnings"]


def test_arviz_reads_it_and_the_predictive_holds_the_data():
    found, truth = calibrated(), simulate(AT.assign(**TRUTH))
    assert (
        az.rhat(found, var_names=[NAME])[NAME] < 1.05
        and az.ess(found, var_names=[NAME])[NAME] > 200
    )
    y, f = found.posterior_predictive["y"], found.predictions["f"]
    assert y.dims == f.dims == ("chain", "draw", "experiment")
    np.testing.assert_array_equal(found.observed_data["y"], truth)
    np.testing.assert_array_equal(found.constant_data["place"], AT["place"])
    assert np.all(np.abs(y.mean(("chain", "draw")) - truth) < 2 * y.std(("chain", "draw")))
    assert float((y - f).std()) == pytest.approx(0.02, rel=0.1)


def test_a_seed_repeats_even_after_saving(tmp_path, capsys):
    study().save(tmp_path / "model.nc")
    again = pickle.loads(pickle.dumps(bppr.load(tmp_path / "model.nc"))).calibrate(observed())
    np.testing.assert_array_equal(again.posterior[NAME], calibrated().posterior[NAME])
    assert "calibrating: 100%" in capsys.readouterr().err


def test_vague_observations_leave_the_prior_that_is_given():
    laws = {LOAD: stats.beta(2, 5), "coat": {"zinc": 0.8, "none": 0.2}}
    found = study().calibrate(observed(noise_sd=1e3), distributions=laws, **QUIET).posterior
    assert stats.kstest(found[NAME].values.ravel(), laws[LOAD].cdf).statistic < 0.07
    assert float(found["coat"].mean()) == pytest.approx(0.8, abs=0.06)


def test_it_warns_of_a_bound_and_of_data_that_nothing_explains():
    with pytest.warns(
        UserWarning, match=r"leans on a bound: 'load \(N/m\)' on its upper bound, 0.58"
    ):
        study().calibrate(observed(**{LOAD: 0.61}), bounds={LOAD: (0, 0.58)}, **QUIET)
    with pytest.warns(UserWarning) as caught:
        found = study().calibrate(observed(np.array([1, -1, 1, -1, 1])), **QUIET)
    assert "No input explains" in str(caught[0].message) and caught[0].filename == __file__
    assert "No input explains" in found.posterior.attrs["warnings"]


def test_the_plots_show_the_inputs_and_the_data():
    figure = plots.pairs(calibrated(), truth={"coat": "zinc", NAME: 0.6})
    assert len(figure.axes) == 6 and {NAME, "layers", "zinc"} <= set(shown_text(figure).split("\n"))
    assert len(plots.pairs(calibrated(), ["layers"], zoom=True).axes) == 1
    (ax,) = plots.agreement(calibrated()).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("place", "sag")
    np.testing.assert_array_equal(ax.lines[-1].get_xydata().T, [AT["place"], observed().values])
    with pytest.raises(ValueError, match="'place' is not among the unknown"):
        plots.pairs(calibrated(), ["place"])
    with pytest.raises(TypeError, match=r"result of fit\.calibrate"):
        plots.agreement(study())
    plt.close("all")


@pytest.mark.compiles
def test_a_learnt_discrepancy_mends_a_biased_curve():
    fit, rng = curves()[0], np.random.default_rng(0)
    truth, t = {"x1": 0.3, "x2": 0.7}, np.linspace(0, 1, 12)
    values = fit.predict([[0.3, 0.7, 0.5]])[0] + 0.5 * np.sin(5 * t) + rng.normal(0, 0.02, 12)
    values[4] = np.nan
    with pytest.warns(UserWarning, match="No input explains"):
        assert not holds(fit.calibrate(bppr.Observations(values, 0.02), **QUIET), truth)
    found = fit.calibrate(bppr.Observations(values, 0.02, "learn"), **QUIET)
    assert holds(found, truth) and 0.15 < found.posterior["discrepancy"].median() < 1
    assert np.isfinite(found.posterior_predictive["y"].sel(output="y5")).all()
    assert len(plots.agreement(found, grid=t).axes[0].collections) == 2
    plt.close("all")


def decay(X):
    return np.exp(2 * X[:, :1] - 3 * X[:, 1:2] * np.linspace(0, 1, 6))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shaped", "options"),
    [
        (lambda Y: Y, {"transform": "log"}),
        (lambda Y: xr.DataArray(Y.reshape(-1, 2, 3), {"t": [1, 2]}, ("run", "t", "x")), {}),
        (lambda Y: Y * [1, 1e6, 1, 1e-6, np.nan, 0], {"missing": "drop"}),
    ],
    ids=["link", "field", "units"],
)
def test_outputs_of_every_form_are_calibrated(shaped, options):
    warnings.filterwarnings("ignore", "y is missing in every row")
    X, truth = np.random.default_rng(0).random((50, 2)), {"x1": 0.6, "x2": 0.4}
    fit, values = (
        quick_fit(X, shaped(decay(X)), **options),
        shaped(decay(np.array([[0.6, 0.4]])))[0],
    )
    seen = bppr.Observations(values, 0.01 * abs(values))
    found = fit.calibrate(seen, **QUIET)
    assert holds(found, truth) and found.posterior["x2"].std() < 0.1
    assert (fit.implausibility([[0.6, 0.4], [0.2, 0.8]], seen) > 3).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log"},
        {"likelihood": "student"},
        {"likelihood": "heteroscedastic"},
        {"preset": "paper"},
        {"limits": (None, 4.0)},
    ],
    ids=str,
)
def test_every_model_of_one_output_is_calibrated(options):
    rng = np.random.default_rng(0)
    X = rng.random((60, 2))
    y = np.exp(X.sum(axis=1) + rng.normal(0, 0.01, 60))
    fit = quick_fit(X, np.clip(y, *options.get("limits", (0, None))), **options)
    seen = bppr.Observations(np.exp([0.6, 1.2]), 0.01, at={"x1": [0.2, 0.8]})
    found = fit.calibrate(seen, **QUIET)
    assert holds(found, {"x2": 0.4}) and found.posterior["x2"].std() < 0.03


@pytest.mark.slow
def test_intervals_hold_inputs_from_the_prior():
    problem, rng, ranks = STUDIES["oscillator"], np.random.default_rng(7), []
    fit = quick_fit(*problem.runs(40, 7), space=problem.space, noise_sd=0, num_samples=3000)
    for _ in range(25):
        truth, seen = problem.observe(rng)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bppr_jax.posterior.calibration.checks.warn", lambda note: None)
            found = fit.calibrate(seen, **QUIET).posterior
        ranks += [float((found[n] < v).mean()) for n, v in zip(problem.unknown, truth, strict=True)]
    distances = np.abs(np.array(ranks) - 0.5)
    assert np.mean(distances < 0.475) >= 0.88 and 0.35 < np.mean(distances < 0.25) < 0.75
