import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def stored(path):
    return json.loads(path.read_text(encoding="utf-8"))


@each_notebook
def test_a_notebook_is_stored_with_clean_outputs(path):
    notebook = stored(path)
    counts = [cell["execution_count"] for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_figures(notebook) >= 2
    assert path.stat().st_size < 600_000
    for output in outputs(notebook):
        assert output["output_type"] != "error"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(^|\s)(/|[A-Z]:\\)\w+[/\\]|it/s", text), text


def test_the_stored_calibration_centres_on_the_simulators_own_best_fit():
    (path,) = (path for path in NOTEBOOKS if "calibration" in path.stem)
    texts = ["".join(o["data"]["text/plain"]) for o in outputs(stored(path)) if "data" in o]
    (table,) = (text for text in texts if "best fit" in text)
    rows = {row[0]: row[1:] for row in map(str.split, table.splitlines()[1:])}
    for name in ("uptake", "clearance", "volume"):
        truth, best, low, high, share = map(float, rows[name])
        middle, sd = (low + high) / 2, (high - low) / 4
        assert abs(best - middle) < sd / 2 and abs(truth - middle) < 3 * sd and share < 0.25


@pytest.mark.slow
@pytest.mark.notebooks
@each_notebook
def test_a_notebook_runs_at_the_small_size(path, monkeypatch):
    from notebooks.run import execute

    monkeypatch.setenv("BPPR_NOTEBOOK_SIZE", "small")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that figures are drawn inline
    assert count_figures(execute(path)) == count_figures(stored(path))
