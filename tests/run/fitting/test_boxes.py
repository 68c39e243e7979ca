"""Steps in f are found as boxes, which are part of f everywhere."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.model.terms.box import BOX, Boxes, box_prior, cuts_at, edge_locations
from tests.support import quick_fit


def data_set(rows, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"depth": rng.uniform(100, 200, rows), "load": rng.random(rows)})
    X["soil"] = rng.choice(["clay", "sand"], rows)
    return X, np.where((X.depth > 140) & (X.load < 0.6), 3.0, 0.0) + X.load.to_numpy()


def box_counts(fit):
    return np.sum(fit._posterior.function.ridges[0].kind == BOX, axis=1)


@pytest.fixture(scope="module")
def fit():
    X, f = data_set(64, 0)
    return quick_fit(X, f + 0.05 * np.random.default_rng(1).normal(size=64))


def test_a_step_is_predicted_and_written_in_the_users_units(fit):
    X, f = data_set(500, 2)
    assert np.median(np.abs(fit.predict(X) - f)) < 0.04
    largest = fit.ridges().iloc[0]
    assert largest.kind == "box" and {"depth", "load"} <= set(largest.inputs)
    depth, load = (float(part.split()[-1]) for part in largest.formula.split(" and ")[:2])
    # The runs locate an edge only to within the gap between those on either side.
    runs, _ = data_set(64, 0)
    inside = (runs.depth > depth) & (runs.load < load)
    assert inside.equals((runs.depth > 140) & (runs.load < 0.6))
    assert fit.interactions().sel(feature="depth", other="load") > 0.9


def test_a_box_on_a_category_names_its_level():
    X, _ = data_set(64, 0)
    y = 2.0 * ((X.soil == "clay") & (X.load > 0.5)) + 0.02 * np.sin(np.arange(64) ** 2)
    assert "not soil=sand" in quick_fit(X, y).ridges().formula[0]


def test_the_function_for_jax_has_the_boxes_and_their_slopes(fit, x64):
    draws, depth = fit._posterior.function.ridges[0], fit._posterior.inputs.features[0]
    slot = np.argmax(np.abs(draws.coefficients[3, :, 0]) * (draws.kind[3] == BOX))
    edge = np.argmax((draws.inputs[3, slot] == 0) & (draws.weights[3, slot] > 0))
    location = depth.center + depth.scale * draws.knots[3, slot, edge]
    X = np.array([[location + shift, 0.3, 0] for shift in (-9, -1e-4, 0, 1e-4, 9)])
    frame = pd.DataFrame({"depth": X[:, 0], "load": 0.3, "soil": "clay"})
    f, values = fit.as_function(), fit.predict_draws(frame)[0, 3]
    np.testing.assert_allclose(f(X), fit.predict(frame), atol=1e-8)
    np.testing.assert_allclose(f(X, 3), values, atol=1e-8)
    slope = float(jax.grad(f)(X[2], 3)[0])
    assert slope > 1 and slope == pytest.approx((values[3] - values[1]) / 2e-4, rel=1e-3)


def test_the_active_subspace_sees_a_step_whatever_its_points(fit):
    subspaces = [fit.active_subspace(num_points=512, num_draws=2, seed=seed) for seed in range(2)]
    first, second = (each["eigenvalues"].mean(("chain", "draw")).values for each in subspaces)
    np.testing.assert_allclose(first, second, rtol=0.3)
    assert first.min() > 10  # the slope along the load alone gives 1


def test_boxes_are_saved_and_resumed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    X, opened = data_set(20, 3)[0], bppr.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.predict(X), fit.predict(X))
    longer = [each.resume(2000, progress_bar=False) for each in (fit, opened)]
    np.testing.assert_array_equal(*(each.predict(X) for each in longer))
    assert box_counts(longer[1]).min() >= 1


def test_an_update_that_widens_an_input_leaves_the_edges_where_they_were():
    X, f = data_set(60, 0)
    fit = quick_fit(X, f + 0.05 * np.random.default_rng(1).normal(size=60))
    updated = fit.update(X[:1].assign(depth=260.0, load=0.2), [3.2], progress_bar=False)
    X, f = data_set(500, 2)
    assert np.mean(np.abs(updated.predict(X) - f) > 1) < 0.05


def test_a_smooth_function_has_hardly_any(friedman_fit):
    assert box_counts(friedman_fit).mean() < 0.1


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 1),
        ({"preset": "thorough"}, 1),
        ({"preset": "quick"}, 0),
        ({"prior": bppr.Prior(max_ridges=1)}, 0),
    ],
)
def test_which_fits_start_with_a_box(options, count):
    job = prepare_job(*data_set(200, 0), **options)
    assert np.sum(job.start(job.tasks()[0]).chain.terms.family[0] == Boxes.code) == count


def test_a_limit_on_a_ridges_inputs_binds_a_box_too():
    task = prepare_job(*data_set(200, 0), prior=bppr.Prior(max_inputs=1)).tasks()[0]
    assert box_prior(task.problem).size_probabilities[1] == 1
    assert task.initial_values.other_terms.size.max(initial=0) <= 1


@given(st.floats(1e-6, 1 - 1e-6), st.booleans(), st.floats(-5, 0), st.floats(0.1, 5))
def test_a_cut_and_its_location_are_inverses(share, above, lowest, highest):
    cut = -share if above else share
    location = edge_locations(cut, lowest, highest)
    assert lowest < location < highest
    assert cuts_at(location, above, lowest, highest) == pytest.approx(cut, abs=1e-9)
