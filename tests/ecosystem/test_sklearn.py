import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import coo_array
from sklearn.base import clone
from sklearn.ensemble import AdaBoostClassifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from bppr_jax import Prior
from bppr_jax.sklearn import BPPRClassifier, BPPRRegressor
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")


def regressor(**options):
    short = {"num_chains": 2, "num_warmup": 1000, "num_samples": 1000, "thinning": 50}
    return BPPRRegressor(**short | {"random_state": 0} | options)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (60, 3))
    return X, np.sin(2 * X[:, 0]) + 2 * X[:, 1] ** 2 + 0.1 * rng.normal(size=60)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BPPRRegressor, BPPRClassifier])
def test_the_estimator_checks_pass(kind):
    model = kind(num_chains=1, num_warmup=500, num_samples=500, thinning=50, random_state=0)
    expected = {"check_sample_weight_equivalence_on_dense_data": "a precision is not a count"}
    expected = expected if kind is BPPRRegressor else {}
    results = check_estimator(model, expected_failed_checks=expected, on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 40
    check_dataframe_column_names_consistency(kind.__name__, model)


def test_sparse_inputs_and_infinite_labels_are_refused_by_name(data):
    X, y = data
    with pytest.raises(TypeError, match="Sparse"):
        regressor().fit(coo_array(X), y)
    with pytest.raises(ValueError, match="y contains infinity"):
        BPPRClassifier().fit(X, np.where(y > 1, np.inf, 0))


def test_an_integer_random_state_is_the_seed_of_fit(data):
    X, y = data
    model = regressor(random_state=3).fit(X, y)
    np.testing.assert_array_equal(model.predict(X), quick_fit(X, y, seed=3).predict(X))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_sample_weights_are_the_weights_of_fit_and_a_regressor_is_not_a_transformer(data):
    X, y = data
    expected = quick_fit(X, y, weights=1 + X[:, 2]).predict(X)
    np.testing.assert_array_equal(regressor().fit(X, y, 1 + X[:, 2]).predict(X), expected)
    model = clone(regressor().set_params(transform="log"))
    assert model.get_params()["transform"] == "log" and not hasattr(model, "transform")


def test_a_noise_sd_for_each_row_is_cross_validated_beside_equal_weights(data):
    sd = np.linspace(0.08, 0.12, 60)
    params = {"noise_sd": sd, "sample_weight": np.full(60, 0.5)}
    results = cross_validate(regressor(), *data, cv=3, params=params, return_estimator=True)
    assert results["test_score"].min() > 0.8
    np.testing.assert_array_equal(results["estimator"][0].fit_._job.rows.noise_sd, sd[20:])


def test_balanced_weights_move_the_odds_and_keep_every_row(data):
    X, labels = data[0], data[1] > np.quantile(data[1], 0.78)
    model = BPPRClassifier(**QUICK, random_state=0)
    plain = clone(model).fit(X, labels).predict_proba(X)
    weighted = model.fit(X, labels, compute_sample_weight("balanced", labels)).predict_proba(X)
    np.testing.assert_allclose(weighted[:, 1] * plain[:, 0], 47 / 13 * plain[:, 1] * weighted[:, 0])
    np.testing.assert_allclose(weighted.sum(axis=1), 1)


def test_fractional_weights_become_counts_in_proportion(data, monkeypatch):
    monkeypatch.setattr("bppr_jax.api.fit", lambda X, y, weights, **options: weights)
    X, labels = data[0], np.arange(60) % 2
    whole = np.arange(60) % 5
    np.testing.assert_array_equal(BPPRClassifier().fit(X, labels, 2 * whole).fit_, 2 * whole)
    few = np.arange(60) % 3
    np.testing.assert_array_equal(BPPRClassifier().fit(X, labels, few / 7).fit_, few)
    with pytest.warns(UserWarning, match="leaves out some of the rows") as caught:
        counts = BPPRClassifier().fit(X, labels, np.where(whole, 0.3, 1e-9)).fit_
    assert not counts[whole == 0].any() and counts[whole > 0].min() == 2 and counts.sum() == 120
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:sample_weight is rounded")
def test_adaboost_takes_the_classifier(data):
    X, labels = data[0][:30], (data[1][:30] > 0.7) ^ (np.arange(30) % 6 == 0)
    boosted = AdaBoostClassifier(BPPRClassifier(**QUICK), n_estimators=2, random_state=0)
    assert boosted.fit(X, labels).score(X, labels) > 0.7


def test_a_generator_supplies_a_new_seed_to_each_fit(data):
    X, y = data
    model = regressor(random_state=np.random.RandomState(0))
    twin = clone(model)
    first, second = model.fit(X, y).predict(X), model.fit(X, y).predict(X)
    np.testing.assert_array_equal(twin.fit(X, y).predict(X), first)
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("num_outputs", [None, 1, 3])
def test_the_sd_adds_the_uncertainty_in_f_to_the_noise(data, num_outputs, seed):
    """The law of total variance. The noise is known, so its part has no Monte Carlo error."""
    X, y = data
    if num_outputs:
        y = np.column_stack([y, X[:, 2], y - X[:, 2]])[:, :num_outputs]
    num_components = 2 if num_outputs == 3 else None
    model = regressor(noise_sd=0.1, num_components=num_components, random_state=seed).fit(X, y)
    X_new = 1.5 * X
    mean, sd = model.predict(X_new, return_std=True)
    assert mean.shape == sd.shape == y.shape
    np.testing.assert_allclose(mean, model.predict(X_new), atol=1e-12)

    variance_of_f = sd**2 - model.fit_.predict_noise(X_new) ** 2
    assert np.all(variance_of_f > 0)
    # However the draws are weighted, their sd is less than their range. It is also of the same
    # size as their unweighted sd, which a missing or doubly counted term would not be.
    draws = model.fit_.predict_draws(X_new)
    assert np.all(np.sqrt(variance_of_f) < np.ptp(draws, axis=(0, 1)))
    assert 2 / 3 < np.median(np.sqrt(variance_of_f) / draws.std(axis=(0, 1))) < 3 / 2


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_sd_includes_learned_noise_and_is_in_the_units_of_y(data, seed):
    X, y = data
    model = regressor(random_state=seed).fit(X, y)
    _, sd = model.predict(X, return_std=True)
    assert np.all(sd > model.fit_._posterior.sigma.min())
    # Scaling by a power of two is exact, so it leaves the chains as they were.
    _, scaled_sd = regressor(random_state=seed).fit(X, 1024 * y).predict(X, return_std=True)
    np.testing.assert_allclose(scaled_sd, 1024 * sd, rtol=1e-6)


def test_a_frame_keeps_its_names_and_categories(data):
    X, y = data
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(side=["left", "right", "top"] * 20)
    model = regressor().fit(frame, y + 3 * (frame["side"] == "top"))
    assert tuple(model.feature_names_in_) == model.fit_.input_names == ("a", "b", "c", "side")
    shift = model.predict(frame.assign(side="top")) - model.predict(frame.assign(side="left"))
    assert shift.mean() == pytest.approx(3, abs=0.3)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(
    "kind", [pd.Series, pd.DataFrame, lambda y, index: xr.DataArray(y, {"run": index})]
)
def test_rows_are_paired_by_position_whatever_their_labels(data, kind):
    X, y = data
    frame, shuffled = pd.DataFrame(X), kind(y, index=np.arange(60)[::-1])
    predicted = regressor().fit(frame, shuffled).predict(frame)
    np.testing.assert_allclose(predicted.ravel(), regressor().fit(X, y).predict(X), atol=1e-6)


def test_a_pipeline_is_cross_validated(data):
    assert cross_val_score(make_pipeline(StandardScaler(), regressor()), *data, cv=3).min() > 0.8


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_search_finds_the_inputs_that_matter(data, n_jobs):
    priors = [Prior(input_weights=[0, 0, 1]), Prior()]
    search = GridSearchCV(regressor(), {"prior": priors}, cv=2, n_jobs=n_jobs, error_score="raise")
    assert search.fit(*data).best_params_ == {"prior": Prior()}
    assert search.best_score_ == pytest.approx(cross_val_score(regressor(), *data, cv=2).mean())


def test_bad_input_is_refused(data):
    X, y = data
    with pytest.raises(NotFittedError):
        regressor().predict(X)
    with pytest.raises(ValueError, match="Expected 2D array"):
        regressor().fit(X[:, 0], y)
    with pytest.raises(ValueError, match="Expected 2D array"):
        regressor().fit(X, y).predict(X[0])
    with pytest.raises(ValueError, match="random_state must be at least 0"):
        regressor(random_state=-1).fit(X, y)
    with pytest.raises(ValueError, match="missing value"):
        regressor().fit(np.ma.masked_greater(X, 0.9), y)


def test_scikit_learn_is_optional():
    code = "import sys; sys.modules['sklearn'] = None; import bppr_jax; import bppr_jax.sklearn"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install scikit-learn" in result.stderr.splitlines()[-1]


def test_the_score_matches_a_frames_outputs_by_label(data):
    X, y = data
    Y = pd.DataFrame({"head": y, "flow": 3 - 2 * y})
    model = regressor().fit(X, Y)
    expected = model.score(X, Y.to_numpy())
    assert model.score(X, Y[["flow", "head"]]) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"lacks the output.*'flow'"):
        model.score(X, Y.rename(columns={"flow": "speed"}))
