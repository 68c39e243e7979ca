import datetime
import decimal
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bppr_jax.data import DataError, InputEncoding, check_aligned, fit_inputs

MATRIX = np.random.default_rng(0).random((30, 3))
COLUMNS = {
    "size": MATRIX[:, 0].tolist(),
    "colour": ["red", "blue", "green"] * 10,
    "setting": [1, 2] * 15,
    "flag": [True, True, False] * 10,
    "fixed": [7.0] * 30,
}
FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])


def design_of(X, **options):
    encoding, codes = fit_inputs(X, **options)
    return encoding.design(codes)


@FRAMES
def test_design_of_a_mixed_frame(frame):
    encoding, codes = fit_inputs(frame(COLUMNS))
    size, colour = MATRIX[:, 0], np.array(COLUMNS["colour"])
    expected = [(size - size.mean()) / size.std(), colour == "green", colour == "red"]
    expected += [[0, 1] * 15, COLUMNS["flag"]]
    assert_allclose(encoding.design(codes), np.column_stack(expected))
    assert encoding.column_names == ("size", "colour=green", "colour=red", "setting=2", "flag=True")
    assert encoding.is_dummy.tolist() == [False, True, True, True, True]
    assert encoding.column_feature.tolist() == [0, 1, 1, 2, 3]
    assert encoding.features[4].kind == "constant"


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        jnp.asarray,
        np.ma.masked_array,
        pd.DataFrame,
        lambda X: X.astype(object),
        lambda X: X.astype(str),
        lambda X: X.astype(np.float32),
        lambda X: pd.DataFrame(X).convert_dtypes(),
        lambda X: pl.DataFrame(X).lazy(),
        lambda X: [[decimal.Decimal(v) for v in row] for row in X],
    ],
)
def test_containers_agree(convert):
    assert_allclose(design_of(convert(MATRIX)), design_of(MATRIX), atol=1e-5)


def test_levels_ignore_library_dtype_and_row_order():
    values = COLUMNS["colour"]
    order = ["red", "unused", "green", "blue"]
    for column in (
        values[::-1],
        pd.Series(pd.Categorical(values, order)),
        pl.Series(values, dtype=pl.Enum(order)),
        pl.Series(values, dtype=pl.Categorical),
    ):
        assert fit_inputs(column)[0].features[0].levels == ("blue", "green", "red")


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9), (1e200, 0)])
def test_units_do_not_matter(scale, shift):
    X = np.column_stack([MATRIX, [1, 2] * 15, np.full(30, 0.1)])
    assert_allclose(design_of(X * scale + shift), design_of(X), atol=1e-5)


@pytest.mark.parametrize(
    ("X", "width"),
    [
        (MATRIX[:, 0], 1),
        (np.ones((6, 2)), 0),
        ([0.1 + 0.2, 0.3] * 3, 0),
        (MATRIX[:, [0, 0, 1]], 3),
        (np.tile(MATRIX[:3], (4, 1)), 3),
        (np.random.default_rng(1).random((15, 40)), 40),
        (["0", "1", "2", "3+"] * 5, 3),
        (["NA", "EU", "None"] * 5, 2),
        (pd.Series(["1", "2", "3"] * 5, name="zone"), 2),
    ],
)
def test_awkward_inputs_fit(X, width):
    design = design_of(X)
    assert design.shape == (len(X), width)
    assert np.isfinite(design).all()


def test_two_numbers_interpolate_unless_listed():
    X = [10.0, 30.0] * 4
    assert_array_equal(fit_inputs(X)[0].encode([10, 15, 50]), [[0], [0.25], [2]])
    with pytest.raises(DataError, match="level 15 in row 1"):
        fit_inputs(X, categorical=[0])[0].encode([10, 15])


@FRAMES
def test_prediction_matches_by_name(frame):
    encoding, codes = fit_inputs(pd.DataFrame(COLUMNS))
    for count in (0, 1, 2):
        new = {name: values[:count] for name, values in reversed(COLUMNS.items())}
        new["when"] = [datetime.date(2020, 1, 1)] * count
        assert_array_equal(encoding.codes(frame(new)), codes[:count])
        assert encoding.encode(frame(new)).shape == (count, 5)


def test_one_row_in_any_form():
    X = pd.DataFrame(COLUMNS)
    encoding, codes = fit_inputs(X)
    for row in (X.iloc[4][::-1], X.iloc[4].to_dict(), X.iloc[4].tolist()):
        assert_array_equal(encoding.codes(row), codes[4:5])
    assert encoding.codes([]).shape == (0, 5)


def test_levels_survive_a_change_of_type():
    encoding, _ = fit_inputs({"a": ["1", "2", "B"] * 3, "b": [0.1, 0.2, 0.3] * 3}, ["a", "b"])
    assert_array_equal(encoding.codes({"a": [2], "b": np.float32([0.3])}), [[1, 2]])


def test_integer_labels():
    X = pd.DataFrame({1: [1, 2, 3] * 3, 0: [4, 5, 6] * 3})
    with pytest.raises(DataError, match="label of one column and the position of another"):
        fit_inputs(X, categorical=[1])
    encoding, codes = fit_inputs(X, categorical=["1"])
    assert [feature.kind for feature in encoding.features] == ["categorical", "numeric"]
    assert (encoding.index(1), encoding.index("1")) == (1, 0)
    assert_array_equal(encoding.codes(X[[0, 1]]), codes)


def spoiled(value):
    values = MATRIX[:, 0].tolist()
    values[4] = value
    return {"a": values}


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (spoiled(np.nan), "'a'.*NaN.*row 4"),
        (spoiled(-np.inf), "'a'.*inf.*row 4"),
        (spoiled("oops"), "'a' has 'oops' in row 4"),
        (spoiled("n/a"), "missing.*row 4"),
        (spoiled({}), "row 4.*argument must be a string.* number"),
        (pl.DataFrame(spoiled(None)), "'a'.*missing.*row 4"),
        (pd.DataFrame(spoiled(None), dtype="Float64")[2:], r"row 2 \(index 4\)"),
        (["a", "b", None, "a", "b"], "missing.*row 2"),
        (np.ma.masked_equal(MATRIX, MATRIX[2, 1]), "'x2'.*missing.*row 2"),
        (scipy.sparse.csr_array(MATRIX), "sparse"),
        (MATRIX + 1j, "Complex data not supported"),
        (pd.DataFrame(MATRIX, columns=["a", "b", "a"]), "duplicate.*'a'"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=6)}), "'day' holds dates"),
        (pl.DataFrame({"day": [datetime.date(2020, 1, 1)] * 6}), "'day' holds dates"),
        ({"day": ["2020-01-02", "2020-01-03"] * 3}, "'day' holds dates"),
        ({"id": [f"run{i}" for i in range(15)]}, "'id' looks like an identifier"),
        ([f"c{i % 1001}" for i in range(3003)], "1001 levels"),
        (MATRIX[:4], "at least 5"),
        (MATRIX[:, :0], "0 feature"),
        (np.ones((6, 2, 2)), "dimensions"),
        ([[1, 2], [3]], "row 1 has 1"),
        ("data.csv", "array or a data frame"),
    ],
)
def test_bad_training_inputs(X, message):
    with pytest.raises(DataError, match=message):
        fit_inputs(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (COLUMNS | {"colour": ["pink"] * 30}, "'colour'.*'pink' in row 0.*'blue', 'green', 'red'"),
        (COLUMNS | {"size": ["big"] * 30}, "'size' has 'big'"),
        (pd.DataFrame(COLUMNS).drop(columns="flag"), "missing.*'flag'"),
        (pd.DataFrame(COLUMNS)[[*COLUMNS, "size"]], "duplicate.*'size'"),
        (MATRIX, "X has 3 features, but the model is expecting 5"),
        ([1.0, 2.0], "Reshape your data"),
    ],
)
def test_bad_new_inputs(X, message):
    with pytest.raises(DataError, match=message):
        fit_inputs(COLUMNS)[0].codes(X)


@pytest.mark.parametrize(("key", "message"), [("x9", "'x1', 'x2'"), (3, "0 to 2"), (True, "name")])
def test_unknown_input(key, message):
    with pytest.raises(DataError, match=message):
        fit_inputs(MATRIX)[0].index(key)


def test_respelled_levels_warn():
    with pytest.warns(UserWarning, match="'RED' and 'red'"):
        fit_inputs(["red", "RED", "blue"] * 2)
    assert design_of(["cr\u00e8me", "cre\u0300me ", "blue"] * 2).shape == (6, 1)


def test_indexes_must_agree():
    X = pd.DataFrame(MATRIX)
    check_aligned(X[::-1], X[0][::-1])
    with pytest.raises(DataError, match="row 0 is 29 in X and 0 in y"):
        check_aligned(X[::-1], X[0])


def test_tracing():
    X = COLUMNS | {"gear": [3, 5, 9] * 10}
    encoding, codes = fit_inputs(X, categorical="gear")

    def design(x):
        return encoding.design(encoding.codes_from_numbers(x, jnp), jnp)

    x = jnp.array([MATRIX[1, 0], 0, 2, 1, 7, 5])
    assert_allclose(jax.jit(design)(x), encoding.design(codes)[1], atol=1e-6)
    slopes = jax.grad(lambda x: design(x).sum())(x)
    assert_allclose(slopes, [1 / MATRIX[:, 0].std(), 0, 1, 0, 0, 0], rtol=1e-6)
    assert np.isnan(design(x.at[5].set(4))).tolist() == [False] * 5 + [True] * 2
    assert design(jnp.tile(x, (2, 3, 1))).shape == (2, 3, 7)


def test_import_leaves_frame_libraries_alone():
    code = "import sys, bppr_jax.cli.files; print({'pandas', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


CELLS = [
    st.floats(),
    st.floats(-1e3, 1e3),
    st.integers(-(2**70), 2**70),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from(["a", "b", "1", "2.5", "NA"]),
    st.one_of(st.none(), st.floats(), st.text(max_size=3), st.booleans()),
]
COLUMN = st.sampled_from(CELLS).flatmap(lambda cell: st.lists(cell, min_size=8, max_size=8))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(COLUMN, min_size=1, max_size=3), st.sampled_from([None, [0]]))
def test_any_table_is_encoded_or_refused(columns, categorical):
    X = pd.DataFrame(dict(enumerate(columns)))
    before = X.copy(deep=True)
    try:
        encoding, codes = fit_inputs(X, categorical)
    except DataError as error:
        assert "X column" in str(error)
        return
    assert X.equals(before)
    assert np.isfinite(encoding.design(codes)).all()
    restored = InputEncoding.from_dict(json.loads(json.dumps(encoding.to_dict(), allow_nan=False)))
    assert restored == encoding
    assert_array_equal(restored.codes(X), codes)
