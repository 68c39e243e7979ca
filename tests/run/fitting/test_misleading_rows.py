"""Rows that could lead a fit astray: gross errors, extreme weights and copies."""

import numpy as np
import pytest

import bppr_jax as bppr
from benchmarks.problems.simulators import SIMULATORS
from bppr_jax.config.intake import prepare_job
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

RNG = np.random.default_rng(0)
X, X_NEW, NOISE = RNG.random((50, 3)), RNG.random((200, 3)), RNG.normal(size=50)


def curved(X):
    return np.sin(3 * X[:, 0]) + 2 * (X[:, 1] - 0.5) ** 2 + X[:, 0] * X[:, 2]


def assert_right(fit, error=0.1):
    truth = curved(X_NEW)
    lower, upper = fit.predict_interval(X_NEW, noise=False)
    assert np.sqrt(np.mean((fit.predict(X_NEW) - truth) ** 2)) < error
    assert np.mean((lower < truth) & (truth < upper)) > 0.8


def with_gross_error(rows, place, seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([np.full(3, place), rng.random((rows - 1, 3))])
    return x, np.r_[-999, curved(x[1:]) + 0.1 * rng.normal(size=rows - 1)]


@pytest.mark.filterwarnings("ignore:.*-999")
@pytest.mark.parametrize("place", [0.5, 0.0], ids=["middle", "corner"])
@pytest.mark.parametrize(
    ("rows", "seeds"),
    [
        pytest.param(60, 1, marks=pytest.mark.slow),
        *(pytest.param(rows, 20, marks=pytest.mark.slow) for rows in (60, 300)),
    ],
)
def test_student_rejects_a_gross_error(rows, seeds, place):
    for seed in range(seeds):
        x, y = with_gross_error(rows, place, seed)
        fit = bppr.fit(x, y, likelihood="student", seed=seed, progress_bar=False)
        assert fit.outliers()["outlier"].iloc[0], seed
        assert np.sqrt(np.mean((fit.predict(X_NEW) - curved(X_NEW)) ** 2)) < 0.1, seed


def test_a_few_outliers_side_by_side_start_no_box_under_student():
    rng = np.random.default_rng(0)
    x = rng.random((300, 3))
    wrong = np.flatnonzero((x[:, 0] > 0.8) & (x[:, 1] > 0.85))[::2]
    y = curved(x) + 0.03 * rng.normal(size=300) + 1.5 * np.isin(np.arange(300), wrong)
    job = prepare_job(x, y, likelihood="student")
    chain = job.start(job.tasks()[0]).chain
    assert np.sum(chain.unknowns["student_precisions"] < 0.01) == len(wrong) > 2
    assert not chain.terms.family.any()


@pytest.mark.slow
def test_student_does_not_take_a_peak_for_outliers():
    split = SIMULATORS["grlee2"].split(300, 0.01, 1)
    errors = [
        split.rmse(
            bppr.fit(split.X, split.y, likelihood=name, progress_bar=False).predict(split.X_test)
        )
        for name in ("student", "gaussian")
    ]
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize("first", [3e-6, 1e5], ids=["exact", "hopeless"])
@pytest.mark.parametrize("option", ["weights", "noise_sd"])
def test_one_row_of_extreme_weight_leaves_the_others_their_say(option, first):
    sd = np.r_[first, np.full(49, 0.1)]
    given = {option: sd**-2 if option == "weights" else sd}
    assert_right(quick_fit(X, curved(X) + sd * NOISE, **given))


@pytest.mark.compiles
@pytest.mark.parametrize("weighted", [False, True])
def test_copies_are_counted_once(weighted):
    y, weights = (
        curved(X) + 0.1 * NOISE,
        np.r_[np.ones(50), np.full(100, 0.5)] if weighted else None,
    )
    with pytest.warns(UserWarning, match="cop"):
        fit = quick_fit(np.tile(X, (3, 1)), np.tile(y, 3), weights=weights)
    assert_right(fit)
    assert fit._posterior.sigma.mean() == pytest.approx(0.13 if weighted else 0.1, rel=0.35)
    assert fit.to_arviz().log_likelihood["y"].shape[-1] == 150


@pytest.mark.slow
def test_copies_do_not_change_the_transform():
    y = np.exp(curved(X) + 0.1 * NOISE)
    with pytest.warns(UserWarning, match="cop"):
        copied = quick_fit(np.vstack([X, X[y > 3]]), np.r_[y, y[y > 3]], transform="auto")
    assert str(copied._posterior.transform) == str(
        quick_fit(X, y, transform="auto")._posterior.transform
    )


def test_the_papers_model_keeps_its_copies_and_warns():
    with pytest.warns(UserWarning, match="cop"):
        job = prepare_job(np.tile(X, (2, 1)), np.tile(curved(X), 2), preset="paper")
    assert job.problems()[1][0].data.num_rows == 100
