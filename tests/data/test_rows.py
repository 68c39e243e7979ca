"""Row labels, equal weights and failed runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.data import DataError

X = np.random.default_rng(0).random((12, 2))
Y, RUNS = 1 + X[:, 0] + X[:, 1] ** 2, np.arange(12)
FRAME = pd.DataFrame(X, columns=["a", "b"]).rename_axis("run")
INPUTS = [FRAME, xr.DataArray(FRAME), FRAME.to_xarray(), dict(FRAME.items())]
VECTORS = [pd.Series, lambda values, runs: xr.DataArray(values, {"run": runs})]


@pytest.mark.parametrize(("inputs", "vector"), list(itertools.product(INPUTS, VECTORS)))
@pytest.mark.parametrize("name", ["y", "weights", "noise_sd"])
def test_labels_must_agree_in_a_fit_and_an_update(inputs, vector, name):
    right = {"y": Y, "weights": None, "noise_sd": None, name: vector(Y, RUNS)}
    wrong = right | {name: vector(Y[::-1], RUNS[::-1])}
    job = prepare_job(inputs, **right)
    assert_array_equal(joined_job(job, inputs, **right).Y[:, 0], np.r_[Y, Y])
    for call in (prepare_job, lambda X, **rest: joined_job(job, X, **rest)):
        with pytest.raises(DataError, match=f"X and {name} have different indexes") as caught:
            call(inputs, **wrong)
    if not isinstance(inputs, dict):
        remedy = str(caught.value).split("Pass ")[1].split(" to pair")[0]
        assert_array_equal(eval(remedy, wrong | {"X": inputs}), Y)


def test_labels_are_compared_without_those_of_x_and_among_columns():
    y, turned = pd.Series(Y), xr.DataArray(Y, {"run": RUNS[::-1]})
    with pytest.raises(DataError, match="y and weights have different indexes"):
        prepare_job(X, y, weights=turned)
    with pytest.raises(DataError, match=r"X\['a'\] and X\['b'\] have different indexes"):
        prepare_job({"a": y, "b": turned}, Y)
    with pytest.raises(DataError, match=r"y.transpose\('run', ...\)"):
        prepare_job(INPUTS[1], xr.DataArray(np.outer(Y, Y), dims=["time", "run"]))
    assert_array_equal(prepare_job(FRAME[::-1], xr.DataArray(Y)).Y[:, 0], Y)


def test_labelled_outputs_are_matched_by_name_even_in_one_row():
    y = xr.DataArray(np.c_[Y, X[:, 0]], {"run": RUNS, "output": ["u", "v"]})
    job = prepare_job(INPUTS[1], y, num_components=2)
    assert job.response.names == ("u", "v")
    assert_array_equal(joined_job(job, INPUTS[1], y[:, ::-1], None, None).Y[12:], y)
    for one in (y[3, ::-1], y[3, ::-1].to_pandas(), y.to_dataset("output").sel(run=3)):
        assert_array_equal(joined_job(job, INPUTS[1][3], one, None, None).Y[12], y[3])


@pytest.mark.parametrize("option", [{"transform": "log"}, {"transform": "auto"}, {"noise_sd": 0.1}])
def test_equal_weights_go_with_any_option(option):
    job = prepare_job(X, Y, weights=2.5 * (RUNS > 0), **option)
    assert_array_equal(job.precisions()[0], np.ones(11))
    assert_array_equal(job.precisions()[1], prepare_job(X[1:], Y[1:], **option).precisions()[1])
    assert len(joined_job(job, X[0], Y[0], 2.5, None).Y) == 12


def test_unequal_weights_do_not_go_with_known_noise():
    with pytest.raises(ValueError, match="weights does not work with"):
        joined_job(prepare_job(X, Y, weights=2.5, noise_sd=0.1), X[0], Y[0], 1, None)


@pytest.mark.filterwarnings("ignore:Left out")
def test_failed_runs_are_remembered_through_a_change_of_levels():
    frame = FRAME.assign(g=["z", *"mn" * 5, "n"])
    frame.loc[[1, 4], "a"] = np.nan
    job = prepare_job(frame, np.where(RUNS < 3, np.nan, Y), missing="drop")
    assert_array_equal(job.rows.failed, [[*X[2], 1]])  # rows 0 and 1 are beyond the encoding
    job = joined_job(job, {"a": [5, 6], "b": [7, 8], "g": ["k", "m"]}, [1, np.nan], None, None)
    found = job.inputs.to_frame(job.rows.failed).to_numpy().tolist()
    assert found == [[*X[2], "n"], [6, 8, "m"]]
    assert prepare_job(FRAME, Y, weights=RUNS).rows.failed is None
