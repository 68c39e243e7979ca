"""A fit that has a space: its analyses, suggestions, warnings and file."""

import functools
import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.data.space import JointDistribution
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.sklearn import BPPRRegressor
from tests.posterior.analysed import variance_after
from tests.storage.helpers import assert_same_fit
from tests.support import QUICK, quick_fit

SPACE = {
    "load": stats.norm(3, 0.5),
    "rate": stats.loguniform(1e-6, 1),
    "layers": range(2, 12, 3),
    "coat": ["zinc", "none"],
}
X = bppr.design(SPACE, 48)


def f(X):
    return 2 * X["load"] + np.log10(X["rate"]) + X["layers"] / 9 + (X["coat"] == "zinc") / 4


@functools.cache
def fitted():
    return quick_fit(X, f(X), space=SPACE, noise_sd=0)


def test_the_space_is_kept_shown_saved_and_checked(tmp_path):
    fit = quick_fit(X, f(X), space=SPACE, noise_sd=0, checkpoint=tmp_path / "fit.nc")
    assert fit.space == SPACE and "rate (log)" in str(fit) and "rate is log-uniform" in str(fit)
    for again in (bppr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_same_fit(again, fitted())
        assert JointDistribution.read(again.space) == JointDistribution.read(SPACE)
    assert json.loads(fit.to_arviz().constant_data.attrs["space"])[1]["name"] == "loguniform"
    with pytest.raises(ValueError, match="its space differs"):
        quick_fit(
            X, f(X), space=SPACE | {"load": (0, 6)}, noise_sd=0, checkpoint=tmp_path / "fit.nc"
        )
    model = BPPRRegressor(space=SPACE, noise_sd=0, random_state=0, **QUICK).fit(X, f(X))
    assert_same_fit(model.fit_, fit)


def test_the_analyses_follow_the_space_unless_they_are_told_otherwise():
    variances = np.array([1, 3, np.var([2, 5, 8, 11]) / 81, 1 / 64])
    indices = fitted().sobol(num_points=512)
    np.testing.assert_allclose(
        indices["total"].mean(("chain", "draw")), variances / variances.sum(), atol=0.02
    )
    assert "rate is log-uniform" in indices.attrs["assumed"]
    assert "log-uniform" in plots.sobol(fitted(), num_points=512).texts[0].get_text()
    assert fitted().sobol(bounds={"rate": (1e-6, 1)}, num_points=512)["total"][..., 1].mean() < 0.25
    slopes = np.array([2 * 2 * 0.5 * stats.norm.ppf(0.995), 6, 1])
    leading = fitted().active_subspace(num_points=64)["eigenvectors"][:, 0]
    np.testing.assert_allclose(leading, slopes / np.linalg.norm(slopes), atol=0.03)
    assert plots.ale(fitted(), "rate").axes[0].get_xscale() == "log"


def test_suggestions_are_whole_within_the_space_and_explore_its_distribution():
    # With noise, so that f is in doubt at both ends.
    y = f(X) + np.random.default_rng(0).normal(size=len(X))
    fit = quick_fit(X, y, space=SPACE, noise_sd=1)
    runs = fit.suggest(12)
    assert runs.dtypes.equals(X.dtypes) and set(runs["layers"]) <= set(SPACE["layers"])
    assert runs["rate"].between(1e-6, 1).all()
    pool = bppr.design(SPACE, 512)
    batches = [runs, *(pool.sample(12, random_state=seed) for seed in range(20))]
    chosen, *random = variance_after(fit, batches, pool, noise_sd=1)
    assert chosen < min(random)
    assert "load is norm(loc=3, scale=0.5), from 1.712 to 4.288" in runs.attrs["assumed"]
    best = fitted().suggest(goal="maximize", bounds={"layers": (3, 9.5), "rate": (1e-5, 1e-2)})
    assert best.iloc[0].tolist() == [pytest.approx(4.288, 1e-3), pytest.approx(0.01), 8, "zinc"]
    with pytest.raises(ValueError, match="bounds of 'layers' hold none of its values"):
        fitted().suggest(bounds={"layers": (3, 4)})


@pytest.mark.parametrize("goal", ["explore", "maximize"])
def test_pending_runs_count_as_made(goal):
    pool = bppr.design(SPACE, 200, seed=1)
    batch = fitted().suggest(6, goal=goal, candidates=pool)
    later = fitted().suggest(3, goal=goal, candidates=pool, pending=batch[:3])
    assert list(later.index) == list(batch.index[3:])
    first = fitted().suggest(2, goal=goal)
    assert not pd.concat([first, fitted().suggest(2, goal=goal, pending=first)]).duplicated().any()
    with pytest.raises(ValueError, match=r"In pending: .*'coat'"):
        fitted().suggest(pending=pool.drop(columns="coat"))


def test_a_far_input_is_named_once():
    fit = pickle.loads(pickle.dumps(fitted()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(X.assign(rate=20.0))
        fit.predict_interval(X.assign(load=9.0))
        fit.predict(X.assign(load=12.0))
        fit.predict_draws(X.assign(rate=1e-12))
    first, second = (str(each.message) for each in caught)
    assert "'load' is 9 in row 0" in first and "'rate' is 1e-12" in second
    assert caught[0].filename == __file__


def test_without_a_space_an_input_that_is_even_in_its_log_is_learnt_and_explored_as_such():
    U = np.random.default_rng(0).random((250, 2))
    x, y = np.column_stack([10 ** (-6 * U[:, 0]), U[:, 1]]), np.sin(5 * U[:, 0]) + U[:, 1]
    fit = quick_fit(x[:50], y[:50], noise_sd=0)
    assert fit.space is None and "x1 (log), x2\n" in str(fit)
    assert np.std(fit.predict(x[50:]) - y[50:]) < 0.01
    assert "x1 is log-uniform" in str(Domain.for_runs(fit._posterior, None))
    assert "log" not in fit.sobol(num_points=64).attrs["assumed"]
    np.testing.assert_allclose(jax.jit(fit.as_function())(x[:3]), fit.predict(x[:3]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out")
def test_suggestions_keep_out_of_a_region_where_runs_fail_but_not_for_chance_failures():
    x = bppr.design(dict.fromkeys("abc", (0, 1)), 50).to_numpy()
    y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]

    def suggested(fails):
        fit = quick_fit(x, np.where(fails, np.nan, y), noise_sd=0, missing="drop")
        return fit.suggest(20, bounds=(0, 1))

    assert np.sum(suggested(x[:, 0] + x[:, 1] > 1.5)[:, :2].sum(axis=1) > 1.5) <= 1
    corners = np.array(list(np.ndindex(2, 2, 2)))
    assert np.sum(cdist(corners, suggested(np.arange(50) % 10 == 0)).min(axis=1) < 0.5) >= 6
