"""Spaces in TOML, and a study from one to its report."""

import io
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bppr_jax as bppr
from bppr_jax.cli.files import read_space
from bppr_jax.data.space import JointDistribution
from tests.cli.test_commands import QUICK, run

NAME = "<img src=x onerror=alert(1)>"
TOML = f"""
load = [2, 5.0]  # kN
rate = {{ log = [1e-5, 0.1] }}
"{NAME}" = {{ whole = [1, 4] }}
coat = ["none", "zinc"]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulate(source, target):
    runs = pd.read_csv(source, keep_default_na=False)
    y = np.sin(runs["load"]) + np.log10(runs["rate"]) + runs[NAME] / 4 + (runs["coat"] == "zinc")
    runs.assign(**{"</h1>life": y}).to_csv(target, index=False)
    return runs


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_study_runs_from_a_space_to_its_report():
    Path("space.toml").write_text(TOML)
    run("design --space space.toml --out first.csv")
    assert len(simulate("first.csv", "runs.csv")) == 40
    run(f"fit runs.csv --target </h1>life --space space.toml --noise-sd 0 --out model.nc {QUICK}")
    assert JointDistribution.read(bppr.load("model.nc").space) == read_space(Path("space.toml"))

    assert "rate is log-uniform" in run("suggest model.nc --count 8 --out next.csv").stderr
    more = simulate("next.csv", "more.csv")
    later = pd.read_csv(io.StringIO(run("suggest model.nc --count 8 --pending next.csv").stdout))
    assert more[NAME].dtype == np.int64 and not set(later["load"] * later["rate"]) >= set(
        more["load"] * more["rate"]
    )

    scores = run("validate model.nc more.csv --out rows.csv").stdout
    rows = pd.read_csv("rows.csv")
    assert list(rows) == ["row", "y", "mean", "lower", "upper", "z"]
    assert f" {np.sqrt(np.mean((rows['y'] - rows['mean']) ** 2)):.4g} " in scores
    assert "need the model's target" in run("validate model.nc next.csv", code=1).stderr

    text = run("report model.nc --folds 2 --out report").stdout
    assert re.match(r"Held-out accuracy \(2-fold cross-validation\)\nThe intervals", text)
    assert text.startswith(run("validate model.nc --folds 2 --quiet").stdout)
    assert re.search(r"sobol_total\nrate .*From the space: load is uniform from 2 to 5", text, re.S)
    page = Page(Path("report/report.html").read_text(encoding="utf-8"))
    assert NAME in page.text and "</h1>life" in page.text and text.splitlines()[1] in page.text
    sources = [attrs.get("src", "") for tag, attrs in page.tags if tag == "img" or "href" in attrs]
    assert len(sources) == len(list(Path("report").glob("*.png"))) == 8
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in sources)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_of_an_input_is_read(encoding):
    more = '"größe" = { levels = [1, 2] }\nn = { whole = [0, 10], step = 5 }\n[wind]\n'
    more += 'distribution = "weibull_min"\nscale = 8\nc = 2\n'
    Path("space.toml").write_text(TOML + more, encoding, newline="\r\n")
    assert read_space(Path("space.toml")) == JointDistribution.read(
        {
            "load": (2, 5),
            "rate": stats.loguniform(1e-5, 0.1),
            NAME: range(1, 5),
            "coat": ["none", "zinc"],
            "größe": [1, 2],
            "n": range(0, 11, 5),
            "wind": stats.weibull_min(2, scale=8),
        }
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "describes no input"),
        ("a = (0, 1)", "not valid TOML.*line 1"),
        ("a = [2,0, 5,0]", "'a': a range is two numbers"),
        ("a = [5, 2]", "lower first"),
        ("a = [0, nan]", "finite"),
        ("a = 3", "expected one of the forms"),
        ("[inputs]\na = [0, 1]", "no heading"),
        ("a = { log = [0, 1] }", "must be positive"),
        ("a = { whole = [0, 1.5] }", "whole numbers"),
        ('a = { distribution = "describe" }', "no distribution 'describe'"),
        ('a = { distribution = "norm", mean = 1 }', "parameters 'loc', 'scale', but got 'mean'"),
        ('a = { distribution = "norm", loc = "1" }', "must be a number"),
    ],
)
def test_a_bad_space_names_its_file_and_the_cause(text, message):
    Path("space.toml").write_text(text)
    assert re.search(f"space.toml.*{message}", run("design --space space.toml", code=1).stderr)
