"""Awkward but ordinary tables, from the data to the predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bppr_jax as bppr
from tests.support import quick_fit

ROWS, NEW_ROWS, NOISE = 60, 200, 0.1

pytestmark = pytest.mark.filterwarnings("ignore:.*press against max_ridges")


@pytest.fixture(params=["default", "paper"])
def preset(request):
    return request.param


def signal(U):
    return np.sin(3 * U[:, 0]) + 2 * U[:, 1]


def uniform(rows=ROWS, columns=3):
    return np.random.default_rng(0).uniform(size=(rows + NEW_ROWS, columns))


def noisy(f):
    return f + NOISE * np.random.default_rng(1).standard_normal(len(f))


def check_fit(X, f, preset, *, y=None, error=0.25, coverage=0.8, unit=1.0):
    """Train on all but the last rows. There, the error is within a share of f's spread."""
    y = noisy(f) if y is None else y
    fit = quick_fit(X[:-NEW_ROWS], unit * y[:-NEW_ROWS], preset=preset, num_warmup=3000)
    X, f, y = X[-NEW_ROWS:], f[-NEW_ROWS:], y[-NEW_ROWS:]
    mean = fit.predict(X) / unit
    lower, upper = np.array(fit.predict_interval(X)) / unit
    assert np.sqrt(np.mean((mean - f) ** 2)) < error * f.std()
    assert np.mean((lower <= y) & (y <= upper)) > coverage
    assert np.median(upper - lower) < 4 * y.std()
    return fit


def test_constant_columns(preset):
    U = uniform()
    X = np.column_stack([np.zeros(len(U)), U, np.full(len(U), 0.1)])
    fit = check_fit(X, signal(U), preset)
    np.testing.assert_array_equal(fit.predict(X + np.array([5, 0, 0, 0, 5])), fit.predict(X))


def test_only_constant_columns(preset):
    y = noisy(np.full(ROWS, 3.0))
    fit = quick_fit(np.ones((ROWS, 2)), y, preset=preset)
    assert fit.predict([[1, 1]]) == pytest.approx(y.mean(), abs=0.1)


def test_duplicated_columns(preset):
    U = uniform()
    check_fit(U[:, [0, 0, 1, 1, 1]], signal(U), preset)


def test_collinear_columns(preset):
    U = uniform()
    check_fit(np.column_stack([U, U[:, 0] + U[:, 1], 1 - 2 * U[:, 0]]), signal(U), preset)


def test_repeated_rows(preset):
    U = uniform()
    U[:ROWS] = np.tile(U[: ROWS // 3], (3, 1))
    check_fit(U, signal(U), preset, error=0.4, coverage=0.7)


def test_a_column_coded_one_and_two(preset):
    U = uniform()
    U[:, 1] = U[:, 1] > 0.5
    coded = U + np.array([0, 1, 0])
    fit = check_fit(coded, signal(U), preset)
    np.testing.assert_array_equal(fit.predict(coded), check_fit(U, signal(U), preset).predict(U))


def test_heavy_ties(preset):
    U = uniform()
    U[:, 0] = np.where(U[:, 0] < 0.8, 0, U[:, 0])
    U[:, 1] = np.round(2 * U[:, 1]) / 2
    U[:, 2] = np.round(4 * U[:, 2])
    check_fit(U, signal(U), preset)


def test_a_response_that_is_mostly_zeros(preset):
    U = uniform()
    f = np.maximum(U[:, 0] + U[:, 1] - 1.25, 0)
    assert np.mean(f[:ROWS] == 0) > 0.6
    check_fit(U, f, preset, y=f, error=0.3)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e12])
def test_a_constant_response(preset, value):
    U = uniform()
    fit = quick_fit(U[:ROWS], np.full(ROWS, value), preset=preset)
    for result in (fit.predict(U), fit.predict_interval(U), fit.predict_draws(U, noise=True)):
        np.testing.assert_allclose(result, value, rtol=1e-12)


@pytest.mark.compiles
def test_more_columns_than_rows(preset):
    U = uniform(rows=40, columns=48)
    check_fit(U, 3 * U[:, 7] - 2 * U[:, 30], preset, error=0.4)


def test_fifteen_rows(preset):
    U = uniform(rows=15)
    # The paper's defaults allow one ridge here, and its prior may prefer none.
    check_fit(U, signal(U), preset, error=0.7 if preset == "default" else 1.1, coverage=0.7)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_tiny_and_huge_scales(preset, unit):
    U = uniform()
    check_fit(U * np.array([1e-12, 1e12, 1]), signal(U), preset, unit=unit)


COLUMNS = {
    "uniform": lambda rng, n: rng.uniform(size=n),
    "float32": lambda rng, n: rng.normal(size=n).astype(np.float32),
    "tiny": lambda rng, n: 1e-12 * rng.normal(size=n),
    "huge": lambda rng, n: 1e12 * rng.normal(size=n),
    "offset": lambda rng, n: 1e9 + rng.uniform(size=n),
    "heavy tail": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e15),
    "constant": lambda rng, n: np.full(n, 0.3),
    "mostly zeros": lambda rng, n: rng.exponential(size=n) * (rng.uniform(size=n) < 0.15),
    "ramp": lambda rng, n: np.arange(n),
    "coded": lambda rng, n: rng.integers(1, 3, n),
    "ties": lambda rng, n: pd.array(rng.integers(0, 4, n), dtype="Int64"),
    "boolean": lambda rng, n: rng.uniform(size=n) < 0.3,
}
CATEGORIES = {
    "text": lambda rng, n: rng.choice(["a", "b", "ç"], n, p=[0.7, 0.25, 0.05]),
    "category": lambda rng, n: pd.Categorical(rng.choice([10, 20, 30], n), [30, 20, 10, 0]),
}
FAULTS = {
    "missing": lambda rng, n: np.append(rng.normal(size=n - 1), np.nan),
    "infinite": lambda rng, n: np.append(np.inf, rng.normal(size=n - 1)),
    "dates": lambda rng, n: pd.date_range("2020-01-01", periods=n),
    "identifier": lambda rng, n: [f"id{i}" for i in range(n)],
    "stray word": lambda rng, n: [*map(str, rng.normal(size=n - 1)), "oops"],
}


def check_generated_table(preset, rows, inputs, outputs, fault, seed):
    rng = np.random.default_rng(seed)
    kinds = COLUMNS | CATEGORIES | FAULTS
    inputs = [*inputs, fault] if fault else inputs
    X = pd.DataFrame({f"{kind} {i}": kinds[kind](rng, rows) for i, kind in enumerate(inputs)})
    Y = pd.DataFrame({f"y{i}": kinds[kind](rng, rows) for i, kind in enumerate(outputs)})
    y = Y if len(outputs) > 1 else Y["y0"]
    before = X.copy(), Y.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        if fault or rows < 5:
            with pytest.raises(bppr.DataError):
                quick_fit(X, y, preset=preset)
            return
        fit = quick_fit(X, y, preset=preset, num_chains=1, seed=seed)
        mean, (lower, upper) = fit.predict(X), fit.predict_interval(X)
    assert mean.shape == y.shape
    assert np.isfinite([mean, lower, upper]).all()
    assert np.all(lower <= upper)
    # On its own rows a fit is not much worse than the mean, which the paper's prior shrinks.
    values = y.to_numpy(dtype=float)
    allowed = 1.5 * np.linalg.norm(values - values.mean(axis=0)) + 0.5 * np.linalg.norm(values)
    assert np.linalg.norm(mean - values) <= allowed
    pd.testing.assert_frame_equal(X, before[0])
    pd.testing.assert_frame_equal(Y, before[1])


def generated_tables(count, most_rows, most_inputs):
    tables = given(
        rows=st.integers(3, most_rows),
        inputs=st.lists(st.sampled_from([*COLUMNS, *CATEGORIES]), min_size=1, max_size=most_inputs),
        outputs=st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=2),
        fault=st.sampled_from([None] * 20 + list(FAULTS)),
        seed=st.integers(0, 2**32),
    )
    seeded = settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: seeded(tables(test))


@generated_tables(count=30, most_rows=64, most_inputs=3)
def test_generated_data_sets(preset, rows, inputs, outputs, fault, seed):
    check_generated_table(preset, rows, inputs, outputs, fault, seed)


@pytest.mark.slow
@generated_tables(count=300, most_rows=64, most_inputs=6)
def test_many_generated_data_sets(preset, rows, inputs, outputs, fault, seed):
    check_generated_table(preset, rows, inputs, outputs, fault, seed)
