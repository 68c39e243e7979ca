import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bppr_jax.config.intake import prepare_job
from bppr_jax.data import DataError, fit_inputs
from bppr_jax.data.missing import usable_rows

COLUMNS = {
    "a": [1.0, None, 3.0, 8.0, 2.0, 6.0, 4.0, 4.0],
    "g": ["u", "v", None, "u", "v", "NA", "u", "u"],
    "b": [5.0, 1.0, 2.0, 7.0, 3.0, 9.0, 4.0, 1.0],
}
Y = np.array([1.0, 2.0, 4.0, np.nan, 3.0, 7.0, 5.0, 6.0])
FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])


def test_the_refusal_names_the_choices():
    with pytest.raises(DataError, match=r"'a'.*row 1.*missing=\"drop\".*missing=\"impute\""):
        prepare_job(COLUMNS, Y)
    with pytest.raises(ValueError, match="missing must be one of"):
        prepare_job(COLUMNS, Y, missing="ignore")


@FRAMES
def test_drop_gives_the_job_of_the_complete_rows(frame):
    with pytest.warns(UserWarning, match="Left out 3 of 8 rows"):
        job = prepare_job(frame(COLUMNS), Y, missing="drop")
    kept = [0, 4, 5, 6, 7]
    clean = prepare_job(pd.DataFrame(COLUMNS).iloc[kept], Y[kept])
    assert (job.inputs.features, job.inputs.num_dropped) == (clean.inputs.features, 3)
    assert_array_equal(job.codes, clean.codes)
    assert_array_equal(job.Y, clean.Y)
    with pytest.raises(DataError, match="missing value"):
        job.inputs.codes(COLUMNS)


@pytest.mark.filterwarnings("ignore:Left out")
def test_errors_after_a_drop_count_the_callers_rows():
    with pytest.raises(DataError, match=r"inf.*row 6"):
        prepare_job(COLUMNS | {"b": [1, 2, 3, 4, 5, 6, np.inf, 8]}, Y, missing="drop")
    with pytest.raises(DataError, match=r"Only 0 of 8.*'b' lacks the most"):
        usable_rows(COLUMNS | {"b": [None] * 8}, Y, "drop")


@FRAMES
def test_impute_fills_in_and_marks(frame):
    encoding, codes = fit_inputs(frame(COLUMNS), impute=True)
    design = encoding.design(codes)
    assert encoding.column_names == ("a", "a is missing", "g=u", "g=v", "g is missing", "b")
    assert_allclose(design[:, 0] * encoding.features[0].scale + 4, [1, 4, 3, 8, 2, 6, 4, 4])
    assert_array_equal(design[:3, 1:5], [[0, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1]])
    assert_array_equal(encoding.encode(frame(COLUMNS)), design)
    assert_array_equal(encoding.encode({"a": "n/a", "g": None, "b": None}), [[0, 1, 0, 0, 1, 0]])


def test_a_response_is_never_imputed():
    with pytest.warns(UserWarning, match="Left out 1 of 8 rows that lack a response"):
        job = prepare_job(COLUMNS, Y, missing="impute")
    assert_array_equal(job.Y[:, 0], np.delete(Y, 3))
    assert job.inputs.features[0].center == pytest.approx(20 / 6)


@pytest.mark.parametrize(
    ("values", "design"),
    [
        ([7, 7, None, 7, 7], [[0], [0], [1]]),
        ([2, 5, None, 2, 2], [[0, 0], [1, 0], [0, 1]]),
        ([False, True, None, True, True], [[0, 0], [1, 0], [0, 1]]),
        (pd.Categorical([2, 5, None, 2, 2]), [[0, 0], [1, 0], [0, 1]]),
        (["1", "3", "NA", "1", "3"], [[0, 0], [1, 0], [0, 1]]),
    ],
)
def test_impute_in_columns_of_few_values(values, design):
    encoding, codes = fit_inputs(values, impute=True)
    assert_array_equal(encoding.design(codes)[:3], design)


def test_impute_needs_a_value():
    with pytest.raises(DataError, match="'b' has only missing values"):
        fit_inputs(COLUMNS | {"b": [np.nan] * 8}, impute=True)


def test_traced_code_imputes_but_takes_no_unknown_level_for_missing():
    encoding, _ = fit_inputs(COLUMNS, impute=True)

    def design(x):
        return encoding.design(encoding.codes_from_numbers(x, jnp), jnp)

    x = jnp.array([np.nan, np.nan, 4.0])
    assert_allclose(jax.jit(design)(x), [0, 1, 0, 0, 1, 0], atol=1e-6)
    assert np.isfinite(jax.jit(jax.grad(lambda x: design(x).sum()))(x)).all()
    assert np.isnan(jax.jit(design)(x.at[1].set(9))[2:5]).all()
