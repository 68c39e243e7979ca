"""Warnings of fill values, and of different results at one input."""

import numpy as np
import pandas as pd
import pytest

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.data.fill_values import fill_values

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).random((40, 3))
Y = 3 * X[:, 0] + np.sin(3 * X[:, 1])
TWICE = np.vstack([X, X[5]])


def with_value(y, value, rows=(3, 20)):
    y = np.array(y, float)
    y[list(rows)] = value
    return y


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "text",
    ["-99", "-999", "-999.9", "-9999", "9999", "-32768", "1e+20", "-1e+34", "9.96921e+36", "4e+22"],
)
def test_a_fill_value_is_named_with_its_rows_at_the_users_call(text, dtype):
    with pytest.warns(UserWarning, match='missing="drop"') as caught:
        prepare_job(X, with_value(Y, float(text)).astype(dtype))
    assert f"y has {text} in rows 3 and 20," in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "y",
    [
        with_value(2e4 * Y, -999),
        with_value(1e3 * (Y - 2), -9999),
        with_value(Y > 2, -999),
        with_value(1e19 * Y, 9.97e36),
        with_value(Y, -9999, range(30)),
        with_value(with_value(Y, 1e20), -999, [7]),
    ],
)
def test_fill_values_are_found_beside_data_of_any_kind(y):
    expected = np.isin(y, [-999, -9999, 1e20, 9.97e36])
    np.testing.assert_array_equal(fill_values(y[:, None])[:, 0], expected)


def test_honest_data_raise_no_alarm():
    rng, shape = np.random.default_rng(0), (40, 300)
    for honest in (
        rng.lognormal(0, 6, shape),
        rng.standard_cauchy(shape).astype(np.float32).astype(float),
        np.round(rng.lognormal(3, 1.5, shape)),
        np.round(60 * rng.standard_t(3, shape)),
        rng.integers(0, 1000, shape),
        10.0 ** rng.integers(0, 12, shape),
        10 ** rng.uniform(0, 40, shape),
        1e20 * rng.random(shape) * (rng.random(shape) > 0.3),
        np.minimum(rng.lognormal(8, 1, shape), 9999),
        np.full(shape, -9999),
    ):
        assert not fill_values(honest.astype(float)).any()


def test_rows_and_outputs_are_named_as_the_caller_knows_them():
    y = pd.DataFrame({"u": with_value(Y, np.nan, [0]), "v": with_value(Y**2, -9999)})
    with pytest.warns(UserWarning) as caught:
        prepare_job(X, y, missing="drop", weights=np.arange(40) != 1, num_components=2)
    assert "-9999 in rows 3 and 20 of 'v'" in str(caught[-1].message)
    assert {each.filename for each in caught} == {__file__}


def test_a_batch_names_the_data_set(monkeypatch):
    monkeypatch.setattr("bppr_jax.api._fit_jobs", lambda *arguments: [])
    monkeypatch.setattr("bppr_jax.api.warn_if_doubtful", lambda *arguments: None)
    with pytest.warns(UserWarning, match="^Data set 1: y has -999 in"):
        bppr.fit_batch([(X, Y), (X, with_value(Y, -999))])


@pytest.mark.parametrize("noise_sd", [0, 1e-9, with_value(np.full(41, 0.1), 0, [5, 40])])
@pytest.mark.parametrize("inputs", [TWICE, np.vstack([X, np.float32(X[5])])])
def test_different_results_at_one_input(inputs, noise_sd):
    y = np.r_[Y, Y[5] + 0.01]
    for each in (y, np.column_stack([inputs[:, 0], y, 2 * y])):
        with pytest.warns(UserWarning, match="same input in rows 5 and 40.*leave noise_sd out"):
            prepare_job(inputs, each, noise_sd=noise_sd, num_components=1)


def test_repeats_that_agree_or_have_noise_pass():
    prepare_job(TWICE, np.r_[Y, np.float32(Y[5])], noise_sd=0)
    prepare_job(TWICE, np.r_[Y, Y[5] + 0.2], noise_sd=np.r_[np.zeros(40), 0.1])
    prepare_job(10 ** (12 * X[:, 0] - 12), Y, noise_sd=0)
    prepare_job(1e9 + X, Y, noise_sd=0)


def test_an_update_warns_of_its_own_rows_once():
    job = prepare_job(X, Y, noise_sd=0)
    with pytest.warns(UserWarning, match=r"earlier row 5 and new row 1 \(row 41 of all\)"):
        job = joined_job(job, [[0.5] * 3, X[5]], [2, Y[5] + 1], None, None)
    with pytest.warns(UserWarning, match="-9999 in new row 0"):
        job = joined_job(job, [0.4] * 3, -9999, None, None)
    joined_job(job, [0.3] * 3, 2, None, None)
