"""Correlations, `bppr propagate` and constraints on the command line."""

import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bppr_jax as bppr
from bppr_jax.cli.files import read_space
from bppr_jax.cli.messages import in_flags
from tests.cli.test_commands import run
from tests.cli.test_study import Page
from tests.posterior.analysed import curves
from tests.reliability.correlated import EXACT, SPACE, SPAN, STRESS, fitted

TOML = f"""
load = {{ distribution = "norm", loc = 3, scale = 0.5 }}
'{SPAN}' = {{ distribution = "norm", loc = 4, scale = 1 }}
depth = [1, 2]
coat = ["zinc", "none"]

[correlation]
"""
PROPAGATE = "propagate model.nc --at depth=1.5 --at coat=none --num-points 2048"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    fitted().save(path / "model.nc")
    curves()[0].save(path / "curves.nc")
    return path


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_a_design_follows_the_correlations_in_the_file():
    Path("space.toml").write_text(f"{TOML}load.'{SPAN}' = 0.6")
    runs = pd.read_csv(io.StringIO(run("design --space space.toml --count 12").stdout))
    pd.testing.assert_frame_equal(runs, bppr.design(SPACE, 12), check_dtype=False)


def test_an_input_may_still_be_called_correlation():
    Path("space.toml").write_text("correlation = { log = [0.1, 0.9] }")
    assert read_space(Path("space.toml")).names == ("correlation",)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("load = 0.6", "must name two inputs"),
        ("load.width = 0.6", "'width', which is not in the space"),
        (f"load.depth = 0.9\ndepth.'{SPAN}' = 0.9", "not positive definite"),
    ],
)
def test_bad_correlations_are_refused_with_the_files_name(lines, message):
    Path("space.toml").write_text(TOML + lines)
    error = run("design --space space.toml", code=1).stderr
    assert "space.toml, under [correlation]" in error and message in error


def test_the_distribution_is_printed_and_written():
    result = run(f"{PROPAGATE} --out table.csv")
    assert "99% quantile" in result.stdout and "depth is held at 1.5" in result.stderr
    table = pd.read_csv("table.csv", index_col="quantity")
    estimates = table["estimate"][["mean", "sd", "95% quantile"]]
    assert_allclose(estimates, [EXACT.mean(), EXACT.std(), EXACT.ppf(0.95)], rtol=0.01)
    assert (table["target"] == f"'{STRESS}").all()  # A spreadsheet takes it for text.


def test_a_probability_comes_with_both_errors():
    run(f"{PROPAGATE} --below 6.5 --out table.csv")
    row = pd.read_csv("table.csv").iloc[0]
    assert row["lower"] <= row["probability"] <= row["upper"] and row["sampling_error"] > 0
    assert row["probability"] == pytest.approx(EXACT.cdf(6.5), rel=0.05)


def test_the_advice_to_add_runs_becomes_a_command():
    advice = 'Add runs with fit.suggest(10, goal="contour", level=-2.5, output="a \\"b\\" (c)").'
    assert in_flags(advice) == (
        "Add runs with bppr suggest MODEL --count 10 --goal contour --level=-2.5 "
        "--target 'a \"b\" (c)'."
    )


def test_runs_are_suggested_within_constraints():
    first, *_, middle, last = curves()[0].output_names
    flags = f"--target {middle} --subject-to {first}=8: --subject-to {last}=7:none --at x3=0.25"
    runs = pd.read_csv(io.StringIO(run(f"suggest curves.nc --goal minimize {flags}").stdout))
    # The limits hold from x1 = 1/2 and x2 = 2/3 on, and no run with this x3 is known to meet them.
    x1, x2, x3 = runs.iloc[0]
    assert 1 / 2 < x1 < 0.6 and 2 / 3 < x2 < 0.75 and x3 == 0.25


@pytest.mark.compiles
def test_the_report_has_shapley_effects_groups_and_the_distribution():
    flags = "--no-validate --sobol-groups shape=depth,coat --out report"
    text = run(f"report model.nc {flags}").stdout
    assert "shapley_effect" in text and "\nshape " in text and "99% quantile" in text
    page = Page(Path("report/report.html").read_text(encoding="utf-8"))
    assert STRESS in page.text and "b" not in dict(page.tags)
    assert {"shapley", "propagation"} < {path.stem for path in Path("report").glob("*.png")}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("propagate model.nc --above 1 --below 0", "either --above or --below"),
        ("propagate model.nc --at width=1", "NAME is one of 'load'"),
        ("propagate model.nc --at depth=deep", "'depth' a number, not 'deep'"),
        ("propagate model.nc --at coat=gold", "'coat' one of"),
        ("propagate model.nc --at depth=1 --at depth=2", "twice"),
        ("propagate curves.nc --above 1", "such as --target"),
        ("suggest curves.nc --subject-to y1=0:1", "works only with --goal minimize"),
        ("suggest curves.nc --goal minimize --subject-to y1=250", "like y1=0:250"),
        ("report model.nc --sobol-groups load", "like wind=speed,angle"),
    ],
)
def test_bad_flags_are_refused(command, message):
    assert message in run(command, code=1).stderr
