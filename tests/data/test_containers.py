"""Masks, labels, records and categorical dtypes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bppr_jax.data import DataError, fit_inputs

FRAME = pd.DataFrame(np.random.default_rng(0).random((12, 3)), columns=["a", "b", "c"])


@pytest.mark.parametrize("container", [list, tuple])
def test_masked_rows_keep_their_mask(container):
    rows = container(np.ma.masked_equal(FRAME.to_numpy(), FRAME.b[4]))
    with pytest.raises(DataError, match=r"'x2'.*missing.*row 4"):
        fit_inputs(rows)
    with pytest.raises(DataError, match=r"'b'|'x2'"):
        fit_inputs(FRAME)[0].codes(rows)


@pytest.mark.parametrize("training", [FRAME, xr.DataArray(FRAME)])
def test_a_data_array_is_matched_by_label(training):
    encoding, codes = fit_inputs(training)
    new = xr.DataArray(FRAME[["c", "a", "b"]])
    for X in (new, new.T, xr.DataArray(FRAME.to_numpy())):
        assert_array_equal(encoding.codes(X), codes)
    assert_array_equal(encoding.codes(new[3]), codes[3:4])
    with pytest.raises(DataError, match="missing the column"):
        encoding.codes(xr.DataArray(FRAME.rename(columns={"a": "z"})))


def test_records():
    records = FRAME.to_dict("records")
    records[2] = dict(reversed(records[2].items()))
    encoding, codes = fit_inputs(records)
    assert encoding == fit_inputs(FRAME)[0]
    assert_array_equal(codes, FRAME)
    with pytest.raises(DataError, match=r"'c'.*missing.*row 1"):
        encoding.codes([records[0], {"a": 1, "b": 2}])


MONTHS = pd.Series(pd.period_range("2020-11", periods=3, freq="M").repeat(4))
BINNED = {
    "cut": pd.cut(np.arange(12) + 1, [0, 4, 10, 20]),
    "qcut": pd.qcut(FRAME.a * 20, 3),
    "periods": MONTHS,
    "categorical periods": MONTHS.astype("category").cat.as_ordered(),
    "labels": pd.cut(FRAME.a, 3, labels=["low", "mid", "high"]),
}


@pytest.mark.parametrize("kind", BINNED)
def test_bins_are_ordered_categories(kind):
    X = pd.DataFrame({"bin": BINNED[kind]})
    encoding, codes = fit_inputs(X)
    feature = encoding.features[0]
    in_order = list(map(str, X["bin"].sort_values().unique()))
    assert [feature.levels[i] for i in feature.order] == in_order
    for new in (X, X.astype(object), X.astype(str)):
        assert_array_equal(encoding.codes(new), codes)


@pytest.mark.parametrize(
    ("make", "levels"),
    [
        (pd.Categorical, ["a", "b", "c", "_"]),
        (pd.Categorical, [2, 5, 7, 0]),
        (lambda values, levels: pl.Series(values, dtype=pl.Enum(levels)), ["a", "b", "c", "_"]),
    ],
)
def test_a_declared_level_without_rows_is_an_average_one(make, levels):
    encoding, _ = fit_inputs({"g": make([levels[i] for i in (0, 1, 1, 2)] * 2, levels)})
    assert encoding.features[0].levels == tuple(levels[:3])
    assert_allclose(encoding.encode({"g": levels}), [[0, 0], [1, 0], [0, 1], [0.5, 0.25]])
    with pytest.raises(DataError, match="not seen in training"):
        encoding.encode({"g": [99]})


@pytest.mark.filterwarnings("error")
def test_a_running_number_is_warned_of():
    shuffled = np.random.default_rng(0).permutation(12)
    for name, values in {"run": np.arange(12) + 101, "sample_id": shuffled}.items():
        with pytest.warns(UserWarning, match=f"'{name}' looks like a row number"):
            fit_inputs(FRAME.assign(**{name: values}))
    fit_inputs(FRAME.assign(fluid=shuffled))
