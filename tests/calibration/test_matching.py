"""Implausibility, and the runs that are suggested to match observations or to find a contour."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bppr_jax as bppr
from bppr_jax import plots
from tests.calibration.studied import AT, LOAD, SPACE, TRUTH, observed, simulate, study
from tests.plots.test_plots import shown_text
from tests.posterior.analysed import curves
from tests.support import quick_fit

POOL = bppr.design(SPACE, 1000, seed=1)


def test_implausibility_keeps_the_truth_and_rules_out_the_rest():
    found = study().implausibility(POOL, observed())
    near = (POOL["layers"] == 2) & (POOL["coat"] == "zinc")
    gaps = np.abs(np.abs(POOL[LOAD]) - 0.6)
    assert found.shape == (1000,) and found[near & (gaps < 0.01)].max() < 3
    assert np.mean(found[~near | (gaps > 0.2)] > 3) > 0.99
    assert study().implausibility(TRUTH, observed()) < 3
    assert study().implausibility(POOL[:0], observed()).shape == (0,)


def test_under_large_errors_it_is_the_misfit_over_their_sd():
    fit, X, _ = curves()
    found = fit.implausibility(X, bppr.Observations({"y2": 1.0}, noise_sd=3.0, discrepancy=4.0))
    np.testing.assert_allclose(found, (fit.predict(X)[:, 1] - 1) / 5, rtol=0.01)


def test_candidates_that_are_ruled_out_are_passed_over():
    options = {"goal": "match", "observations": observed(), "candidates": POOL}
    assert study().implausibility(study().suggest(4, **options), observed()).max() <= 3
    with pytest.warns(UserWarning, match="only the least implausible"):
        assert len(study().suggest(2, **options | {"observations": observed(50.0)})) == 2


@pytest.mark.compiles
def test_a_wave_covers_both_modes_at_the_known_inputs():
    runs = study().suggest(12, goal="match", observations=observed())
    assert study().implausibility(runs, observed()).max() <= 3
    assert np.isclose(runs["place"].to_numpy()[:, None], AT["place"]).any(axis=1).all()
    assert 3 <= np.sum(runs[LOAD] > 0) <= 9 and not runs.duplicated().any()
    with pytest.raises(ValueError, match="at has values of 'place' outside"):
        study().suggest(goal="match", observations=observed(), bounds={"place": (0, 0.5)})
    figure = plots.not_ruled_out(study(), observed())
    assert len(figure.axes) == 6 and "% of the domain" in shown_text(figure)
    plt.close(figure)


@pytest.mark.compiles
def test_the_plot_warns_of_a_domain_far_beyond_the_runs():
    with pytest.warns(UserWarning, match="The domain"):
        plt.close(plots.not_ruled_out(study(), observed(), bounds={LOAD: (-10, 10)}))


@pytest.mark.compiles
def test_a_wave_is_found_when_far_under_a_thousandth_is_left():
    X, space = np.random.default_rng(0).random((60, 3)), dict.fromkeys(range(3), (0, 1))
    fit = quick_fit(X, X + X[:, ::-1] ** 2 * [0.3, 0, 0], space=space, noise_sd=0, num_components=3)
    seen = bppr.Observations([0.3 + 0.3 * 0.8**2, 0.5, 0.8], 0.005)
    assert (
        np.mean(fit.implausibility(np.random.default_rng(1).random((20_000, 3)), seen) <= 3) < 5e-4
    )
    runs = fit.suggest(20, goal="match", observations=seen)
    assert fit.implausibility(runs, seen).max() <= 3 and np.abs(runs - [0.3, 0.5, 0.8]).max() < 0.05
    assert len(np.unique(runs, axis=0)) == 20


def test_runs_for_a_contour_lie_along_it():
    runs = study().suggest(8, goal="contour", level=3.0, pending=POOL[:2])
    assert np.abs(simulate(runs) - 3).max() < 0.3 and np.ptp(runs[LOAD]) > 1
    chosen = study().suggest(3, goal="contour", level=3.0, candidates=POOL)
    assert np.abs(simulate(chosen) - 3).max() < 0.3
