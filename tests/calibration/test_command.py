"""`bppr calibrate`, and the goals of `bppr suggest` that go with it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bppr_jax as bppr
from tests.calibration.studied import AT, LOAD, NOISE, calibrated, observed, simulate, study
from tests.cli.test_commands import run

NAME = LOAD.replace("/", "∕")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().save("model.nc")
    AT.assign(sag=observed().values, sd=NOISE, note="dry").to_csv("seen.csv", index=False)


def test_the_command_gives_what_the_library_does():
    result = run("calibrate model.nc seen.csv --noise-sd sd --out draws.csv --figures plots -q")
    assert (
        "5 observed value(s) in 5 experiment(s), at known 'place'. Not used: 'note'"
        in result.stderr
    )
    assert "97.5%" in result.stdout and "coat: zinc" in result.stdout
    draws = pd.read_csv("draws.csv")
    np.testing.assert_allclose(draws[LOAD], calibrated().posterior[NAME].values.ravel())
    assert {path.name for path in Path("plots").iterdir()} == {"pairs.png", "agreement.png"}
    run(f"calibrate model.nc seen.csv --noise-sd sag={NOISE} --out all.nc -q")
    with xr.open_dataset("all.nc", group="posterior", engine="h5netcdf") as saved:
        np.testing.assert_allclose(saved[NAME].values.ravel(), draws[LOAD])


def test_runs_are_suggested_to_match_and_for_a_contour():
    bppr.design(study().space, 500).to_csv("pool.csv", index=False)
    command = "suggest model.nc --count 2 --candidates pool.csv --goal"
    runs = pd.read_csv(
        io.StringIO(run(f"{command} match --observed seen.csv --noise-sd sd").stdout)
    )
    assert study().implausibility(runs, observed()).max() <= 3
    runs = pd.read_csv(io.StringIO(run(f"{command} contour --level 2").stdout))
    assert np.abs(simulate(runs) - 2).max() < 0.3


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate model.nc seen.csv", "Give the observations' --noise-sd"),
        ("calibrate model.nc seen.csv --noise-sd wind", "no column 'wind' for --noise-sd"),
        ("calibrate model.nc seen.csv --noise-sd tilt=1", "names 'tilt'"),
        ("calibrate model.nc seen.csv --noise-sd=-1", "seen.csv: noise_sd is -1.0"),
        ("calibrate model.nc seen.csv --noise-sd 1 --out seen.csv", "would overwrite"),
        ("calibrate model.nc at.csv --noise-sd 1", "one or more of the model's targets"),
        ("suggest model.nc --goal match", "--goal match and --observed work only together"),
        ("suggest model.nc --level 1", "--goal contour and --level work only together"),
        ("suggest model.nc --noise-sd 1", "need --observed"),
        (
            "suggest model.nc --goal match --observed seen.csv --noise-sd 1 --discrepancy learn",
            "does not work with --discrepancy learn",
        ),
    ],
)
def test_mistakes_are_named(command, message):
    AT.to_csv("at.csv", index=False)
    assert message in run(command, code=1).stderr


@pytest.mark.parametrize(("label", "statistic"), [("Total", "sum"), ("Average", "mean")])
@pytest.mark.parametrize(
    "command", ["calibrate model.nc", "suggest model.nc --goal match --observed"]
)
def test_a_summary_row_is_no_experiment(command, label, statistic):
    table = AT.assign(sag=observed().values).set_axis(pd.Index(list("ABCDE"), name="site"))
    table.loc[label] = table.agg(statistic)
    table.round(3).to_csv("summed.csv")
    error = run(f"{command} summed.csv --noise-sd 1", code=1).stderr
    assert f"line 7 ({label!r}) sums up" in error


def test_a_known_input_in_another_case_is_not_passed_over():
    pd.read_csv("seen.csv").rename(columns={"place": "Place"}).to_csv("seen.csv", index=False)
    assert (
        "'Place', where the model has 'place'"
        in run("calibrate model.nc seen.csv --noise-sd 1", code=1).stderr
    )


@pytest.mark.parametrize(
    "command",
    ["calibrate model.nc", "suggest model.nc --goal match --observed", "fit --target sag"],
)
def test_a_total_is_known_by_a_row_label_that_has_no_heading(command):
    table = AT.assign(sag=observed().values)
    table.loc["Total"] = table.sum()
    table.round(2).to_csv("summed.csv")
    assert "('Total') sums up" in run(f"{command} summed.csv --noise-sd 1", code=1).stderr
