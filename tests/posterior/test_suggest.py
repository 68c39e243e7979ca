"""`Fit.suggest`, and the active subspace."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from bppr_jax import load, plots
from tests.posterior.analysed import COST, constant, curves, mixed, variance_after
from tests.support import quick_fit


def bowl(X):
    return (X[:, 0] - 0.3) ** 2 + 2 * (X[:, 1] - 0.6) ** 2 + 0.2 * np.sin(7 * X[:, 0] * X[:, 1])


@functools.cache
def fitted():
    """On runs that miss a corner."""
    X = np.random.default_rng(0).random((70, 2))
    X = X[X.min(axis=1) < 0.55][:45]
    return quick_fit(X, bowl(X), noise_sd=0, num_samples=4000), X


@pytest.mark.slow
def test_exploring_reduces_the_variance_more_than_random_runs_do():
    fit, rng = fitted()[0], np.random.default_rng(0)
    runs = fit.suggest(6, bounds=(0, 1))
    assert runs.shape == (6, 2) and runs.min() >= 0 and runs.max() <= 1
    chosen, *random = variance_after(fit, [runs, *rng.random((20, 6, 2))], rng.random((512, 2)))
    assert chosen < min(random)
    np.testing.assert_array_equal(fit.suggest(3, bounds=(0, 1)), runs[:3])


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_optimising_finds_the_best_within_the_bounds(goal, sign):
    fit, bounds = fitted()[0], {"x1": (0.1, 0.9), 1: (0.2, 0.5)}
    grid = np.stack(np.meshgrid(np.linspace(0.1, 0.9, 200), np.linspace(0.2, 0.5, 200)), axis=-1)
    runs = fit.suggest(3, goal=goal, bounds=bounds)
    assert np.all((runs >= [0.1, 0.2]) & (runs <= [0.9, 0.5])) and pdist(runs).min() > 0
    assert sign * bowl(runs)[0] < np.min(sign * bowl(grid.reshape(-1, 2))) + 1e-3


def test_candidates_are_chosen_once_and_keep_their_labels():
    fit, pool = fitted()[0], np.random.default_rng(1).random((30, 2))
    # In the empty corner, anything may be best.
    many = np.random.default_rng(2).random((300, 2))
    known = np.vstack([pool[pool.min(axis=1) < 0.55], many[bowl(many).argmin()]])
    np.testing.assert_array_equal(fit.suggest(1, candidates=known, goal="minimize")[0], known[-1])
    frame = pd.DataFrame(np.vstack([pool, pool]), columns=["x1", "x2"]).assign(note="spare")
    for goal in ("explore", "maximize"):
        chosen = fit.suggest(30, candidates=frame, goal=goal)
        assert sorted(chosen.index) == list(range(30)) and "note" in chosen


@pytest.mark.parametrize("noise_sd", [0, None, 2.0])
def test_finished_runs_are_repeated_only_if_there_is_noise(noise_sd):
    grid = pd.DataFrame([(a, b) for a in range(1, 9) for b in range(1, 9)], columns=["a", "b"])
    done = grid.sample(45, random_state=1)
    fit = quick_fit(done, (done.a - 3) ** 2 + done.a * done.b / 5, noise_sd=noise_sd)
    if noise_sd:
        assert len(fit.suggest(45, candidates=done)) == 45
        return
    for goal in ("explore", "maximize"):
        runs = fit.suggest(19, goal=goal, candidates=grid)
        assert set(runs.index) == set(grid.index) - set(done.index)
    with pytest.raises(ValueError, match="only 19 distinct candidates that have not"):
        fit.suggest(20, candidates=grid)


def test_a_finished_optimum_in_a_corner_is_not_offered_again():
    X = np.vstack([np.random.default_rng(0).random((44, 2)), [1, 1]])
    runs = quick_fit(X, X[:, 0] + np.exp(X[:, 1]), noise_sd=0).suggest(5, goal="maximize")
    assert cdist(runs, X).min() > 9e-4 and pdist(runs).min() > 9e-4


@pytest.mark.filterwarnings("ignore:Left out", "ignore::bppr_jax.ConvergenceWarning")
@pytest.mark.parametrize("goal", ["explore", "minimize"])
def test_a_failed_run_is_not_offered_again(goal, tmp_path):
    X, tried = fitted()[1], []
    fit = quick_fit(X, bowl(X), noise_sd=0, missing="drop")
    for _ in range(3):
        tried.append(fit.suggest(goal=goal, bounds=(0, 1))[0])
        fit.update(np.float32(tried[-1]), np.nan, progress_bar=False).save(tmp_path / "fit.nc")
        fit = load(tmp_path / "fit.nc")
    assert pdist(tried).min() > 0.049
    assert fit.suggest(goal=goal, candidates=[*tried, [0.1, 0.1]]).tolist() == [[0.1, 0.1]]


def test_runs_are_an_ordinary_array_within_the_bounds():
    X = np.random.default_rng(0).random((45, 3))
    X[:, 2] = np.where(X[:, 2] > 0.5, 0.9, 0.2)
    fit, bounds = quick_fit(X, X.sum(axis=1), noise_sd=0), [(0.07, 0.6), (-0.3, 0.1), (0.3, 0.83)]
    for goal in ("explore", "maximize"):
        runs = fit.suggest(20, goal=goal, bounds=bounds)
        assert np.all((runs >= [0.07, -0.3, 0.3]) & (runs <= [0.6, 0.1, 0.83]))
        assert runs.flags.writeable and runs.flags.c_contiguous
    assert runs[0, :2].tolist() == [0.6, 0.1]
    held = fit.suggest(5, goal="maximize", bounds={0: (0.3, 0.3), 2: (0.41, 0.41)})
    assert np.all(held[:, [0, 2]] == [0.3, 0.41])


def test_a_frame_gets_a_frame_of_its_own_levels():
    fit, X, _ = mixed()
    runs = fit.suggest(12)
    assert list(runs) == list(X) and set(runs["colour"]) <= set(X["colour"])
    assert set(runs["draw"]) <= {2, 5} and set(runs["fixed"]) == {7}
    best = fit.suggest(goal="maximize")
    assert fit.predict(best) > fit.predict(X).max() and best["colour"][0] == "red"
    assert best[COST][0] == pytest.approx(X[COST].max(), abs=0.05)


def test_several_outputs_and_a_constant_one():
    fit = curves()[0]
    assert fit.suggest(4).shape == (4, 3) and pdist(constant().suggest(4)).min() > 0.1
    assert fit.suggest(goal="minimize", output=-1)[0, 1] < 0.05
    with pytest.raises(ValueError, match="needs one of the 12 outputs"):
        fit.suggest(goal="minimize")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"goal": "best"}, "goal must be one of"),
        ({"bounds": (1, 0)}, "in that order"),
        ({"count": 2, "candidates": np.zeros((5, 2))}, "only 1 distinct"),
        ({"bounds": (0, 1), "candidates": np.zeros((5, 2))}, "bounds does not work with"),
    ],
)
def test_senseless_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted()[0].suggest(**options)


def test_the_active_subspace_of_a_plane_is_its_slope_on_the_scaled_inputs():
    X = np.random.default_rng(0).random((60, 3)) * [1, 100, 1]
    fit = quick_fit(X, X @ [3, -0.04, 0] + 0.01 * np.sin(1e3 * X[:, 2]))
    found = fit.active_subspace(bounds=[(0, 1), (0, 100), (0, 1)], num_points=64)
    assert found["eigenvalues"].dims == ("chain", "draw", "direction")
    np.testing.assert_allclose(found["eigenvalues"].mean(("chain", "draw")), [25, 0, 0], atol=0.3)
    np.testing.assert_allclose(found["eigenvectors"][:, 0], [-0.6, 0.8, 0], atol=0.01)
    assert found["alignment"][..., [0, 2]].min() > 0.999
    x, y = plots.active_subspace(fit).axes[1].lines[0].get_data()
    assert np.corrcoef(x, y)[0, 1] < -0.999


def test_the_active_subspace_sums_outputs_and_leaves_out_categories():
    t = np.linspace(0, 1, 12)
    slopes = np.column_stack([6 * (1 - t), 3 * t, 0 * t])
    values = curves()[0].active_subspace(bounds=(0, 1), num_points=64)["eigenvalues"]
    expected = np.linalg.eigvalsh(slopes.T @ slopes)[::-1]
    np.testing.assert_allclose(values.mean(("chain", "draw")), expected, rtol=0.03, atol=0.1)
    assert mixed()[0].active_subspace(num_points=64).sizes["feature"] == 2
