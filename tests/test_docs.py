"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import bppr_jax as bppr
from bppr_jax.config.presets import PRESETS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, friedman, tmp_path, monkeypatch):
    """On few rows and with short chains, so that they share the other tests' programs."""
    monkeypatch.chdir(tmp_path)
    short = PRESETS["default"]._replace(
        num_chains=2, num_warmup=1000, num_samples=2000, num_draws=40
    )
    monkeypatch.setitem(PRESETS, "default", short)
    X, y = friedman.X[:50], friedman.y[:50]
    names = {"bppr": bppr, "np": np, "X": X, "y": y, "X_new": friedman.X_test[:50]}
    names["fit"] = bppr.fit(X, y, progress_bar=False)
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in bppr.__all__ if not re.search(rf"\.{name}\b", text)] == []


def test_every_public_method_has_a_docstring_for_the_reference():
    members = [*inspect.getmembers(bppr.Fit), *vars(bppr.FitBatch).items()]
    assert [name for name, member in members if name[0] != "_" and not member.__doc__] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {bppr.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
