"""Results that would mislead: beyond the runs, on flattering folds, or of outputs that are lost."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.data.groups import read_groups
from bppr_jax.data.scaling import varies_by_rounding
from bppr_jax.posterior.analysis.truncation import missed_shares
from bppr_jax.posterior.validation.representation import split_runs
from bppr_jax.posterior.validation.verdict import verdict
from bppr_jax.run.fitting.folds import assign_folds
from tests.calibration.studied import AT, LOAD, observed, study
from tests.cli.test_commands import run
from tests.posterior.analysed import SAMPLE, curves, mixed
from tests.support import quick_fit

SMALL = {"num_points": 256, "num_draws": 4}
RNG = np.random.default_rng(0)
X, TIMES = RNG.random((60, 3)), np.linspace(0, 5, 30)
# The first output depends on x1 alone, and is tiny beside the last.
CURVES = X[:, :1] * np.exp(-TIMES) + 10 * X[:, 1:2] * TIMES
# Ten runs, each at six times.
RUN = np.repeat(np.arange(10), 6)
LONG = pd.DataFrame({"a": X[RUN, 0], "b": X[RUN, 1], "time": np.tile(TIMES[:6], 10)})


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, far: fit.sobol(bounds=far, **SMALL),
        lambda fit, far: fit.active_subspace(bounds=far, num_points=64),
        lambda fit, far: fit.suggest(bounds=far),
        lambda fit, far: fit.suggest(candidates=X * [1, far["x2"][1], 1]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_analysis_warns_beyond_the_runs_and_only_there(call):
    call(curves()[0], {"x2": (0, 1)})
    with pytest.warns(UserWarning, match="far outside the training range: 'x2'"):
        call(curves()[0], {"x2": (0, 4)})


def test_an_input_that_never_varied_has_no_index():
    with pytest.warns(UserWarning, match="'fixed' is .* constant at 7"):
        total = mixed()[0].sobol(bounds={"fixed": (6, 8)}, **SMALL)["total"].mean(SAMPLE)
    assert total.isnull().values.tolist() == [False] * 4 + [True]


def test_a_late_experiment_and_a_posterior_beyond_the_runs_are_warned_of():
    seen = observed()
    late = replace(seen, at=AT.assign(place=[0.1, 0.3, 0.5, 0.7, 4.0]))
    with pytest.warns(UserWarning, match="'place' is 4"):
        study().implausibility(bppr.design(study().space, 2), late)
    with pytest.warns(UserWarning) as caught:
        vague = replace(seen, noise_sd=100.0)
        calibrated = study().calibrate(vague, bounds={LOAD: (-1, 5)}, progress_bar=False)
    assert any("posterior, in the experiments, lies far" in str(w.message) for w in caught)
    assert "far outside" in calibrated.posterior.attrs["warnings"]


@pytest.mark.filterwarnings("error")
def test_a_contour_that_f_never_reaches_is_warned_of():
    fit, options = curves()[0], {"goal": "contour", "output": 0, "candidates": X}
    fit.suggest(level=8.0, **options)
    for level in (1000.0, 0.0):
        with pytest.warns(UserWarning, match=r"never reaches .* from 5(\.\d+)? to 1[01]"):
            fit.suggest(level=level, **options)


def test_without_noise_the_default_components_keep_every_output():
    assert len(prepare_job(X, CURVES).response.loadings) == 1
    assert len(prepare_job(X, CURVES, noise_sd=0).response.loadings) == 2
    assert len(prepare_job(X, CURVES, noise_sd=0, num_components=0.99).response.loadings) == 1
    rough = CURVES + 0.3 * np.random.default_rng(1).normal(size=CURVES.shape)
    assert len(prepare_job(X, rough, noise_sd=0).response.loadings) == 12


def test_an_output_that_the_components_miss_has_no_indices():
    with pytest.warns(UserWarning, match="components miss up to .* of 'y2'"):
        total = quick_fit(X, CURVES, background=False).sobol(**SMALL)["total_by_output"]
    assert total[..., 0].isnull().all()
    assert_allclose(total[..., -1].mean(SAMPLE), [0, 1, 0], atol=0.05)


def test_noise_that_the_components_leave_out_is_not_taken_for_a_loss():
    Y = curves()[2] + np.random.default_rng(1).normal(0, 0.5, (64, 12))
    fit = quick_fit(curves()[1], Y, num_components=2, background=False)
    assert missed_shares(fit._posterior).max() < 0.1


def test_an_output_that_is_constant_but_for_rounding_has_indices_of_zero():
    shares = RNG.dirichlet(np.ones(400), 60)
    total, single = (shares.astype(kind).cumsum(axis=1)[:, -1] for kind in (float, np.float32))
    columns = [total, single, total - 1, 1e-16 * X[:, 0], 1e9 + X[:, 0], RUN, 1e6 + RUN]
    assert varies_by_rounding(np.column_stack(columns)).tolist() == [True] * 3 + [False] * 4
    fit = quick_fit(X, np.c_[X[:, 0], total - 1], scale_outputs=True, background=False)
    with pytest.warns(UserWarning, match="'y2' are 0, .* rounding"):
        indices = fit.sobol(**SMALL).mean(SAMPLE)
    assert not indices["total_by_output"][:, 1].any()
    assert_allclose(indices["total"], [1, 0, 0], atol=0.05)


@pytest.mark.filterwarnings("ignore:Left out")
def test_groups_share_a_fold_however_they_are_given():
    job = prepare_job(LONG, np.r_[np.nan, X[1:, 2]], missing="drop")
    dates = pd.Series(pd.to_datetime(RUN, unit="D"))
    for groups in (RUN, [f"run {i}" for i in RUN], dates, LONG[["a", "b"]], "a", ["a", "b"]):
        numbers = read_groups(groups, job.inputs, job.codes, job.rows)
        folds = pd.Series(assign_folds(job, 5, np.random.default_rng(0), numbers))
        assert folds.groupby(RUN[1:]).nunique().tolist() == [1] * 10 and folds.nunique() == 5
        assert not split_runs(job.inputs, job.codes, folds.to_numpy())
    folds = assign_folds(job, 5, np.random.default_rng(0))
    assert split_runs(job.inputs, job.codes, folds) == ["a", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": RUN}, "each of the 64 rows"),
        ({"groups": "run"}, "In groups: There is no input named 'run'"),
        ({"groups": np.arange(64) % 3}, "only 3 groups"),
        ({"groups": [None, *range(63)]}, "no label in row 0"),
        ({"groups": "x1", "X": X, "y": X}, "does not work with test rows"),
    ],
)
def test_senseless_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        curves()[0].validate(**options)


def test_folds_that_split_a_run_are_doubted_and_groups_give_the_honest_error(tmp_path, monkeypatch):
    table = LONG.assign(run=RUN, y=np.sin(9 * LONG["a"]) * np.cos(7 * LONG["b"]) + LONG["time"])
    fit = quick_fit(LONG, table["y"], noise_sd=0)
    with pytest.warns(UserWarning, match="share their values of 'a', 'b'"):
        split = fit.validate(folds=2, progress_bar=False)
    assert "can be trusted" not in split.attrs["verdict"]
    monkeypatch.chdir(tmp_path)
    fit.save("model.nc")
    table.to_csv("runs.csv", index=False)
    table[::-1].to_csv("reversed.csv", index=False)
    assert (
        "by group" in run("validate model.nc runs.csv --groups run --folds 2 --out z.csv -q").stdout
    )
    grouped = pd.read_csv("z.csv")
    assert_array_equal(grouped["row"], np.arange(60))
    assert np.std(grouped["y"] - grouped["mean"]) > 2 * split["rmse"]
    assert "same order" in run("validate model.nc reversed.csv --groups run", code=1).stderr
    assert "training table as DATA" in run("validate model.nc --groups run", code=1).stderr


def test_folds_of_near_replicates_are_doubted_and_those_of_a_hypercube_are_not():
    def checked(x):
        fit = quick_fit(x, np.sin(5 * x[:, 0]) * x[:, 1] + x[:, 2], noise_sd=0)
        return fit.validate(folds=2, progress_bar=False)

    with pytest.warns(UserWarning, match="folds do not represent the domain"):
        clustered = checked(X[np.arange(60) // 10] + 1e-3 * X)
    assert "can be trusted" not in clustered.attrs["verdict"]
    even = checked(bppr.design(dict.fromkeys("abc", (0, 1)), 60).to_numpy())
    assert "represent" not in even.attrs["verdict"] and 0.5 < even.attrs["sd_ratio"] < 2


def test_a_very_large_error_qualifies_the_verdict_unless_outliers_are_expected():
    z = np.r_[np.zeros(79), -6.0][:, None]
    variables = {"z": (("row", "output"), z), "lower": 0, "rmse": 1, "coverage": ("output", [0.95])}
    data = xr.Dataset(variables, {"output": ["y"]}, {"prob": 0.95}).assign(upper=lambda d: d["z"])
    assert "too narrow in places" in verdict(data) and "row 79 by 6" in verdict(data)
    assert "can be trusted:" in verdict(data, heavy_tails=True)
