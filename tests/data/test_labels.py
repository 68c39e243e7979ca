"""Labelled outputs and inputs are matched by label, or refused. Nothing here is sampled."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bppr_jax import DataError, Observations
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration.observations import read
from bppr_jax.posterior.validation.testing import read_response

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((12, 2)), columns=["a", "b"])
Y, NEW = RNG.random((12, 3)), RNG.random((4, 3))
NAMES, TIMES, YEARS = ["head", "flow rate", "salt"], [0.1, 0.2, 1.0], [1990, 1991, 1992]
ORDER = [2, 0, 1]


def trained(labels):
    return prepare_job(X, Y if labels is None else pd.DataFrame(Y, columns=labels))


def observed(job, *arguments, **options):
    stand_in = SimpleNamespace(response=job.response, inputs=job.inputs, codes=job.codes)
    return read(stand_in, Observations(*arguments, **options))


READERS = {
    "update": lambda job, y: joined_job(job, X.to_numpy()[:4] / 2, y, None, None).Y[-4:],
    "validate": lambda job, y: read_response(job, None, y, 4),
    "observe": lambda job, y: observed(job, y).values,
}
CONTAINERS = {
    "pandas": lambda values, labels: pd.DataFrame(values, columns=labels),
    "polars": lambda values, labels: pl.DataFrame(values, list(map(str, labels)), orient="row"),
    "mapping": lambda values, labels: dict(zip(labels, values.T, strict=True)),
    "xarray": lambda values, labels: xr.DataArray(values, {"output": labels}, ("run", "output")),
}
each_reader = pytest.mark.parametrize("reader", READERS.values(), ids=READERS)


@each_reader
@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (NAMES, NAMES),
        (NAMES, [" HEAD", "Flow  Rate", "salt"]),
        (YEARS, [1990.0, 1991.0, 1992.0]),
        (TIMES, np.float32(TIMES).tolist()),
        (TIMES, ["0.10", "2e-1", "1"]),
        (pd.date_range("2030-01-01", periods=3), ["2030-01-01", "2030-01-02", "2030-01-03"]),
        (range(3), [0, 1, 2]),
    ],
)
def test_outputs_in_another_order_are_matched_by_label(reader, names, labels):
    for container in CONTAINERS.values():
        y = container(NEW[:, ORDER], [labels[i] for i in ORDER])
        assert_array_equal(reader(trained(names), y), NEW)


@each_reader
@pytest.mark.parametrize(
    ("names", "labels", "named"),
    [
        (NAMES, ["flow rate", "head", "heat"], "'heat'.*'salt'"),
        (YEARS, [2030, 2031, 2032], "'2030'.*'1990'"),
        (YEARS, [1991, 1992, 1993], "'1993'.*'1990'"),
        ([1, 2, 3], [0, 1, 2], "'0'.*'3'"),
        (["T", "t", "u"], ["t ", "T ", "u"], "'t '.*'T'"),
    ],
)
def test_labels_that_differ_are_refused_and_named(reader, names, labels, named):
    for container in CONTAINERS.values():
        with pytest.raises(DataError, match=named):
            reader(trained(names), container(NEW, labels))


@each_reader
def test_outputs_are_paired_by_position_if_one_side_has_no_labels(reader):
    for names in (NAMES, TIMES, YEARS):
        for y in (NEW, pd.DataFrame(NEW), pl.DataFrame(NEW), xr.DataArray(NEW)):
            assert_array_equal(reader(trained(names), y), NEW)
    for names in (None, range(3)):
        assert_array_equal(reader(trained(names), pd.DataFrame(NEW, columns=YEARS)), NEW)


@each_reader
def test_a_transposed_array_a_field_and_a_lone_output(reader):
    transposed = xr.DataArray(NEW.T[ORDER], {"t": np.array(TIMES)[ORDER]}, ("t", "run"))
    assert_array_equal(reader(trained(TIMES), transposed), NEW)
    dims = ("run", "t", "place")
    job = prepare_job(X, xr.DataArray(Y[..., None], {"t": [2, 1, 0]}, dims))
    assert_array_equal(reader(job, xr.DataArray(NEW[..., None], dims=dims)), NEW)
    rising = xr.DataArray(NEW[:, ::-1, None], {"t": [0.0, 1.0, 2.0]}, dims)
    assert_array_equal(reader(job, rising), NEW)
    with pytest.warns(UserWarning, match="labelled 'flow', but the fit's output is 'head'"):
        reader(prepare_job(X, pd.Series(Y[:, 0], name="head")), {"flow": NEW[:, 0]})


def test_one_row_of_observations_and_its_sds_are_each_matched_by_label():
    job, row = trained(NAMES), pd.Series(NEW[0], NAMES)
    seen = observed(job, row.iloc[ORDER].rename(str.upper), row[::-1], row.iloc[[1, 0, 2]])
    assert_array_equal([seen.values, seen.noise_sd, seen.discrepancy], [NEW[:1]] * 3)
    assert_array_equal(observed(job, {"Salt": 2.0}).values, [[np.nan, np.nan, 2]])
    assert_array_equal(observed(job, row, NEW[0]).noise_sd, NEW[:1])
    with pytest.raises(DataError, match="noise_sd has no labels"):
        observed(job, row[::-1], NEW[0])


@pytest.mark.parametrize("argument", ["noise_sd", "discrepancy"])
def test_sds_in_another_order_of_rows_are_refused(argument):
    job, book = prepare_job(X, Y[:, 0]), pd.DataFrame(NEW, columns=["a", "y", "sd"])
    rising = book.sort_values("y")
    for sd in (book["sd"], book[["sd"]], book["sd"].to_xarray(), {"y": book["sd"]}):
        for values, at in ((rising["y"], None), (rising["y"].to_numpy(), rising[["a"]])):
            with pytest.raises(DataError, match=f"{argument} have different indexes"):
                observed(job, values, at=at, **{argument: sd})
    seen = observed(job, rising["y"], at=rising[["a"]], **{argument: rising[["sd"]]})
    assert_array_equal(getattr(seen, argument), rising[["sd"]])
    with pytest.raises(DataError, match="y and weights have different indexes"):
        read_response(job, NEW[:, :2], rising["y"], 4, weights=book["sd"])


def test_a_basis_bounds_and_the_inputs_that_a_space_named_are_matched_by_label():
    y, basis = pd.DataFrame(Y, columns=NAMES), pd.DataFrame([[1.0], [2.0], [3.0]], NAMES)
    loadings = prepare_job(X, y, basis=basis.iloc[ORDER]).response.loadings
    assert_allclose(loadings / loadings[0, 0], [[1, 2, 3]])
    inputs = prepare_job(X.to_numpy(), y, space={"a": (0, 1), "b": (0, 1)}).inputs
    assert_array_equal(inputs.codes(X[["b", "a"]].rename(columns=str.upper)), X)
    with pytest.raises(DataError, match="has 'c' and lacks the input"):
        inputs.codes(X.set_axis(["b", "c"], axis=1))
    bounds = xr.DataArray([[2, 3], [0, 1]], {"input": ["b", "a"]}, ("input", "end"))
    assert [dim.marginal.given() for dim in Domain.of(inputs, bounds).dimensions] == [
        (0, 1),
        (2, 3),
    ]


@pytest.mark.parametrize(
    "summaries",
    [{"Total": "sum"}, {"AVERAGE:": "mean"}, {"Total (4 wells)": "sum", "Std. dev.": "std"}],
)
def test_a_row_that_sums_up_the_observations_is_refused(summaries):
    table = pd.DataFrame(NEW, ["north", "mean well", "south", "total loss"], NAMES)
    assert_array_equal(observed(trained(NAMES), table).values, NEW)
    rows = table.agg(list(summaries.values())).set_axis(list(summaries))
    with pytest.raises(DataError, match=r"row 4 .* sums up the other rows"):
        observed(trained(NAMES), pd.concat([table, rows]).round(4))


@pytest.mark.parametrize(("statistic", "word"), [("sum", "total"), ("mean", "average")])
def test_a_last_row_that_looks_like_a_summary_is_warned_of(statistic, word):
    values = np.vstack([NEW, getattr(NEW, statistic)(axis=0)]).round(6)
    with pytest.warns(UserWarning, match=f"row 4 of values is the {word} of the rows above"):
        observed(trained(NAMES), values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["low", "average", "high"], [1.0, 2.0, 3.0]),
        (["0 min", "10 min", "20 min", "30 min"], [1.0, 4.0, 5.0, 5.0]),
        (range(4), [5.1, 5.3, 5.2, 5.2]),
    ],
)
def test_real_experiments_are_not_taken_for_summaries(labels, values):
    seen = observed(prepare_job(X, Y[:, 0]), pd.Series(values, labels))
    assert_array_equal(seen.values[:, 0], values)


def test_a_subtotal_among_the_observations_is_warned_of():
    values = pd.Series([1.0, 2.0, 3.0, 4.0, 7.0, 5.0], [*"abcd", "Subtotal", "e"])
    with pytest.warns(UserWarning, match="row 4 .* is labelled 'Subtotal'"):
        observed(prepare_job(X, Y[:, 0]), values)
