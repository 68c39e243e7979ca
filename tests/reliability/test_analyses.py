"""A fit's analyses under uncertain and correlated inputs."""

import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.posterior.analysis import control_draws
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import observations
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.posterior.design import contours
from tests.plots.test_plots import shown_text
from tests.posterior.analysed import SAMPLE, constant, curves
from tests.reliability.correlated import AT, EXACT, SPACE, SPAN, STRESS, fitted, simulate

FEW = {"num_points": 2048, "num_draws": 5}
# With fewer runs than this, the emulator's own error at the 1% quantile can pass a hundredth.
RUNS_FOR_TAILS = 64
UNIT_CUBE = {"bounds": (0, 1)} | FEW


def test_the_correlations_are_saved_and_exported(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    assert bppr.load(tmp_path / "fit.nc").space == fitted().space == SPACE
    stored = json.loads(fitted().to_arviz().constant_data.attrs["space"])
    assert stored[0]["correlations"] == [{"input": SPAN, "value": 0.6}]


def test_an_estimator_keeps_the_correlations_when_it_is_cloned():
    from sklearn.base import clone

    from bppr_jax.sklearn import BPPRRegressor

    assert clone(BPPRRegressor(space=SPACE)).space.correlation == SPACE.correlation


def test_the_distribution_is_that_of_the_correlated_inputs():
    distribution = fitted(RUNS_FOR_TAILS).propagate(at=AT, num_draws=10)
    assert distribution["quantile"].dims == (*SAMPLE, "prob")
    means = distribution.mean(SAMPLE)
    assert_allclose([means["mean"], means["sd"]], [EXACT.mean(), EXACT.std()], rtol=0.005)
    assert_allclose(means["quantile"], EXACT.ppf(means["prob"]), rtol=0.01)
    assert f"correlates load with {SPAN} at 0.6" in distribution.attrs["assumed"]
    assert "sd" in az.summary(distribution, kind="stats").index


def test_fixing_an_input_conditions_those_that_are_correlated_with_it():
    means = fitted().propagate(at=AT | {"load": 3.5}, **FEW).mean(SAMPLE)
    assert_allclose([means["mean"], means["sd"]], [7 + 4.6 - 1.5, 0.8], rtol=0.01)


def test_several_outputs_each_get_their_distribution():
    fit = curves()[0]
    every, last = fit.propagate(**UNIT_CUBE), fit.propagate(output=-1, **UNIT_CUBE)
    assert_allclose(every["sd"].mean(SAMPLE)[[0, -1]], np.array([6, 3]) / np.sqrt(12), rtol=0.03)
    assert_allclose(last["quantile"], every["quantile"].isel(output=-1))
    chance = fit.probability(below=6.0, output=-1, **UNIT_CUBE)["probability"]
    assert float(chance.mean()) == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_probability_within_the_runs_is_right_and_draws_no_warning():
    result = fitted().probability(above=EXACT.isf(0.1), at=AT, num_draws=5)
    assert result["probability"].dims == result["sampling_error"].dims == SAMPLE
    assert_allclose(result["probability"], 0.1, rtol=0.03)
    assert 0 < result["sampling_error"].max() < 0.001


def test_distant_failures_are_warned_of_and_the_suggested_runs_reach_them():
    # So far from the runs, about one draw in three levels off before it reaches the limit.
    fit, level = fitted(num_chains=8), round(EXACT.isf(1e-6), 2)
    with pytest.warns(UserWarning, match=rf'suggest\(10, goal="contour", level={level}\), with'):
        result = fit.probability(above=level, at=AT, **FEW)
    assert "far from the runs" in result.attrs["warnings"]
    runs = fit.suggest(4, goal="contour", level=level, at=AT)
    assert (runs["depth"] == 1.5).all() and (runs["coat"] == "none").all()
    # The failures begin 4.75 sds out, where both inputs lie 4.25 sds above their means.
    scores = (runs[["load", SPAN]] - [3, 4]) / [0.5, 1]
    assert (scores.median() > 3).all() and simulate(runs).median() > EXACT.isf(1e-5)


def test_scouts_attend_to_a_likely_region_that_is_several_sds_from_the_level(monkeypatch):
    # One row lies on the contour, and the other, which is 100 times as likely, 5 sds short of it.
    distances = np.array([0.0, -5.0]), np.ones(2)
    monkeypatch.setattr(contours.Contour, "_distances", lambda self, codes: distances)
    contour, rng = contours.Contour(fitted()._posterior, 0.0), np.random.default_rng(0)
    rows, scouts_rows = contour.sample_rows(np.zeros((2, 4)), np.array([1.0, 100.0]), 100, rng)
    assert rows.mean() < 0.02 and 0.25 < scouts_rows.mean() < 0.75


def test_a_limit_that_is_never_passed_is_warned_of():
    with pytest.warns(UserWarning, match="No inputs were found at which y is above 4"):
        assert not constant().probability(above=4, **FEW)["probability"].any()


def test_shapley_effects_allow_for_the_correlation_and_sobol_indices_say_that_they_do_not():
    effects = fitted().shapley(**FEW)["effect"]
    variances = np.array([1.6, 1.6, 1 / 12, 1 / 16])
    assert_allclose(effects.sum("feature"), 1)
    assert_allclose(effects.mean(SAMPLE), variances / variances.sum(), atol=0.02)
    with pytest.warns(UserWarning, match=r"ignore the correlations.*fit\.shapley\(\)"):
        indices = fitted().sobol(groups={"beam": ["load", 1]}, **FEW)
    variances = np.array([2, 1 / 12, 1 / 16])
    assert list(indices["feature"]) == ["beam", "depth", "coat"]
    assert_allclose(indices["first_order"].mean(SAMPLE), variances / variances.sum(), atol=0.01)


def test_several_outputs_each_get_their_shapley_effects():
    effects = curves()[0].shapley(**UNIT_CUBE)["effect_by_output"].mean(SAMPLE)
    assert_allclose(effects[:, [0, -1]], [[1, 0], [0, 1], [0, 0]], atol=0.02)


def test_exploring_keeps_to_plausible_combinations_of_the_inputs():
    runs = fitted().suggest(8)
    load, span = ((runs[["load", SPAN]] - [3, 4]) / [0.5, 1]).to_numpy().T
    assert np.abs(span - 0.6 * load).max() < 2.6 * 0.8


def test_the_prior_of_a_calibration_has_the_correlations():
    posterior = fitted()._posterior
    measurements = observations.read(posterior, bppr.Observations(9.0, 0.1))
    unknowns = Unknowns.of(posterior.inputs, Domain.as_prior(posterior, None, None), measurements)
    points = unknowns.points(np.random.default_rng(0).standard_normal((4000, 4)), measurements)
    assert np.corrcoef(stats.norm.ppf(points[:, :2].T))[0, 1] == pytest.approx(0.6, abs=0.03)


@pytest.mark.compiles
def test_calibration_gives_the_posterior_of_the_correlated_prior():
    at = {name: [value] for name, value in AT.items()}
    data = fitted().calibrate(bppr.Observations([10.3], 1.0, at=at), progress_bar=False)
    # The stress has a variance of 3.2, and a covariance of 0.8 with the load.
    load = data.posterior["load"].values
    assert_allclose([load.mean(), load.var()], [3 + 1.8 * 0.8 / 4.2, 0.25 - 0.64 / 4.2], atol=0.025)


@pytest.mark.filterwarnings("ignore:Sobol indices need")
def test_the_plots_show_the_results_and_what_they_assumed():
    ax = plots.propagation(fitted(RUNS_FOR_TAILS), at=AT, **FEW)
    quantiles, probs = ax.lines[0].get_data()
    assert_allclose(quantiles, EXACT.ppf(probs), rtol=0.02)
    assert STRESS in shown_text(ax.figure) and "Gaussian copula" in shown_text(ax.figure)
    bars = plots.shapley(fitted(), **FEW).patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(1)
    ax = plots.sobol(fitted(), groups={"beam": ["load", SPAN]}, **FEW)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beam", "depth", "coat"]
    plt.close("all")


def test_too_many_outputs_for_the_points_are_refused(monkeypatch):
    monkeypatch.setattr(control_draws, "MAX_VALUES", 20_000)
    with pytest.raises(MemoryError, match="num_points=1024 or fewer, or ask for one output"):
        curves()[0].propagate()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("probability", {}, "either above or below"),
        ("probability", {"above": 1, "below": 0}, "either above or below"),
        ("probability", {"above": np.nan}, "above must be a finite number"),
        ("propagate", {"at": [1.5]}, "at must map inputs"),
        ("propagate", {"at": {"width": 1}}, "width"),
        ("propagate", {"at": {"depth": [1, 2]}}, "one value"),
        ("propagate", {"at": {"coat": "gold"}}, "no level 'gold'"),
        ("propagate", {"at": {"load": 9}, "bounds": {"load": (2, 4)}}, "not inside"),
        ("propagate", {"prob": 1e-6}, r"use fit\.probability"),
        ("sobol", {"groups": ["load"]}, "groups must map names"),
        ("sobol", {"groups": {"none": []}}, "has no inputs"),
        ("sobol", {"groups": {"depth": ["load"]}}, "has the name of an input"),
    ],
)
def test_bad_arguments_are_refused(method, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(fitted(), method)(**arguments)
