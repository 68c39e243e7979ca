"""Reading what was observed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bppr_jax as bppr
from bppr_jax import DataError, Observations
from bppr_jax.posterior.calibration.observations import read, read_unknown
from tests.calibration.studied import AT, LOAD, observed, study
from tests.posterior.analysed import curves
from tests.support import quick_fit

ROW = np.arange(12.0)
NAMES = [f"y{i}" for i in range(1, 13)]


def of_curves(*arguments, **options):
    return read(curves()[0]._posterior, Observations(*arguments, **options))


@pytest.mark.parametrize(
    "values",
    [
        ROW,
        list(ROW),
        ROW[None],
        pd.Series(ROW, NAMES)[::-1],
        pd.DataFrame([ROW], columns=NAMES).iloc[:, ::-1],
        dict(zip(NAMES, ROW, strict=True)),
        xr.DataArray(ROW, {"output": NAMES})[::-1],
    ],
)
def test_a_row_of_outputs_may_come_in_any_container(values):
    measurements = of_curves(values, values)
    np.testing.assert_array_equal([measurements.values, measurements.noise_sd], [[ROW]] * 2)


def test_outputs_that_are_left_out_are_not_observed():
    for values in ({"y3": 2.0, "y1": 5.0}, pd.Series({"y3": 2.0, "y1": 5.0})):
        measurements = of_curves(values, {"y1": 0.1, "y3": 0.2}, 0.3)
        assert (
            np.flatnonzero(measurements.observed).tolist() == [0, 2]
            and measurements.values[0, 2] == 2
        )
        np.testing.assert_allclose(
            measurements.stated_sd[measurements.observed], np.hypot([0.1, 0.2], 0.3)
        )


def test_one_output_has_a_value_for_each_experiment():
    posterior = study()._posterior
    at = {"place": [0.2, 0.4], "coat": "zinc"}
    measurements = read(posterior, Observations([1.0, 2.0], [0.1, 0.2], at=at))
    assert measurements.known.tolist() == [True, False, False, True]
    assert measurements.codes[:, measurements.known].tolist() == [[0.2, 1], [0.4, 1]]
    assert measurements.noise_sd.tolist() == [[0.1], [0.2]]
    for one in (3.0, [3.0], np.float32(3), {"sag": 3.0}, pd.Series({"sag": 3.0})):
        assert read(posterior, Observations(one)).values.tolist() == [[3.0]]


def test_rows_to_judge_need_only_the_unknown_inputs():
    posterior, X = study()._posterior, bppr.design(study().space, 6, seed=1)
    measurements, expected = read(posterior, observed()), posterior.inputs.codes(X)[:, 1:]
    for rows in (X, X.drop(columns="place"), X.to_numpy(), X.to_numpy()[:, 1:]):
        np.testing.assert_array_equal(read_unknown(posterior, measurements, rows)[:, 1:], expected)
    with pytest.raises(DataError, match=r"missing the column.*layers"):
        read_unknown(posterior, measurements, X[[LOAD, "coat"]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ROW[:5],), "5 value.* 12 output"),
        ((ROW * np.nan,), "nothing was observed"),
        ((np.r_[np.inf, ROW[1:]],), "In values.*inf"),
        (({"y1": 1.0, "y99": 2.0},), "has 'y99'"),
        (({"y1": "high"},), "In values.*high"),
        ((ROW, -1), "noise_sd must be finite and at least 0"),
        ((ROW, -ROW), "noise_sd is -1.0 for 'y2'"),
        ((ROW, {"y1": 1}), "noise_sd is nan for 'y2'"),
        ((ROW, [ROW, ROW]), "noise_sd has 2 rows"),
        ((ROW, 0.1, "lean"), 'an sd or "learn"'),
        ((ROW, 0.1, 0, {"x9": 1}), "In at: There is no input named 'x9'"),
        ((ROW, 0.1, 0, [[0.5]]), "at must say which inputs"),
        ((ROW, 0.1, 0, {"x1": [0.1, 0.2]}), "at has 2 rows, but values has 1"),
        ((ROW, 0.1, 0, {"x1": np.nan}), "at column 'x1'"),
        ((ROW, 0.1, 0, {"x1": 0, "x2": 0, "x3": 0}), "leaves none to find"),
    ],
)
def test_bad_observations_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        of_curves(*arguments)


def test_rows_that_are_out_of_step_are_refused():
    with pytest.raises(DataError, match="values"):
        read(study()._posterior, Observations(pd.Series(ROW[:5])[::-1], at=AT))


def test_what_cannot_be_matched_is_refused():
    fit, X, Y = curves()
    with pytest.raises(TypeError, match=r"bppr\.Observations"):
        fit.calibrate(Y[0])
    with pytest.raises(ValueError, match='does not work with discrepancy="learn"'):
        fit.implausibility(X, Observations(Y[0], 0.1, "learn"))
    for options, message in [
        ({"goal": "match"}, "needs observations"),
        ({"goal": "contour", "output": 0}, "needs level"),
        ({"goal": "contour", "level": 1.0}, "needs one of the 12 outputs"),
        ({"goal": "contour", "level": np.nan, "output": 0}, "finite number"),
        ({"level": 1.0}, 'only with goal="contour"'),
        ({"observations": Observations(Y[0])}, 'only with goal="match"'),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.suggest(**options)


@pytest.mark.compiles
def test_two_classes_have_a_contour_but_no_calibration():
    X = curves()[1]
    fit = quick_fit(X, X[:, 0] > 0.4, likelihood="bernoulli")
    assert np.median(np.abs(fit.suggest(3, goal="contour", level=0.5)[:, 0] - 0.4)) < 0.1
    with pytest.raises(ValueError, match="bernoulli"):
        fit.calibrate(Observations(1.0))
