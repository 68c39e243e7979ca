"""Files from earlier releases. If one fails here, migrate it in the code; do not write it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bppr_jax as bppr
from bppr_jax.config.presets import PRESETS
from bppr_jax.model.ridge_priors import Shrinkage
from bppr_jax.posterior.draw_quantiles import interval_of_draws
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.storage.models import read_runs
from bppr_jax.storage.schema import FORMAT_VERSION
from tests.storage.helpers import watch_chunks
from tests.support import quick_fit

FIXTURES = Path(__file__).parent / "fixtures"


FOLDERS = sorted(path.name for path in FIXTURES.iterdir())


@pytest.fixture(params=FOLDERS)
def folder(request):
    return FIXTURES / request.param


@pytest.fixture(autouse=True)
def a_later_release(monkeypatch):
    """Every preset has other moves, lengths and defaults, and another constant in its model."""
    for name, preset in PRESETS.items():
        changed = preset._replace(
            ridge_prior=Later(log_scales=(-9.0, -8.0)),
            schedule=preset.schedule[:2],
            sweep_length=7,
            num_chains=3,
        )
        monkeypatch.setitem(PRESETS, name, changed)


class Later(Shrinkage):
    def defaults(self):
        return {"mean_ridges": 3, "num_basis": 2}


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_within_intervals(fit, expected):
    """Chains that go on elsewhere may round differently, and so take another path."""
    mean = fit.predict(expected["X_new"])
    assert np.all((expected["lower"] < mean) & (mean < expected["upper"]))


def test_the_present_format_has_fixtures():
    assert (FIXTURES / f"v{FORMAT_VERSION}" / "model.nc").exists()


def test_a_stored_box_and_limit_are_read():
    fit = bppr.load(FIXTURES / "v3-limits" / "model.nc")
    largest = fit.ridges().iloc[0]
    assert largest.kind == "box" and "größe" in largest.inputs
    assert "limits (0.5, None)" in str(fit) and fit.space is not None


def test_the_model_predicts_as_it_did(folder, expected):
    fit = bppr.load(folder / "model.nc")
    assert fit.input_names == tuple(expected["X"])
    assert fit.output_names == tuple(expected["y"])
    if "predicted" in expected:  # From format 4 on, a file keeps the weights of its draws.
        np.testing.assert_allclose(fit.predict(expected["X_new"]), expected["predicted"], atol=1e-9)
    posterior, codes = fit._posterior, fit._job.inputs.codes(expected["X_new"])
    draws = np.concatenate(fit.predict_draws(expected["X_new"]))
    np.testing.assert_allclose(draws.mean(axis=0), expected["mean"], atol=1e-9)
    bounds = interval_of_draws(posterior, codes, 0.95, of_new_rows(posterior, len(codes)))
    np.testing.assert_allclose(bounds, [expected["lower"], expected["upper"]], atol=1e-6)


def test_the_exact_formulas_are_within_the_stored_draws_monte_carlo_error(folder, expected):
    fit, X = bppr.load(folder / "model.nc"), expected["X_new"]
    draws = np.concatenate(fit.predict_draws(X))
    error = draws.std(axis=0) / np.sqrt(len(draws)) * bool(any(fit._posterior.function.gps))
    assert np.all(np.abs(fit.predict(X) - expected["mean"]) <= 4 * error + 1e-9)
    # A 2.5% quantile has 2.7 times the standard error of a mean.
    gaps = np.subtract(fit.predict_interval(X), [expected["lower"], expected["upper"]])
    assert np.all(np.abs(gaps) <= 4 * 2.7 * error + 1e-6)


@pytest.mark.compiles
def test_the_model_resumes(folder, expected):
    fit = bppr.load(folder / "model.nc")
    longer = fit.resume(2000, progress_bar=False)
    assert longer.num_draws == fit.num_draws + 2000 // expected["options"]["thinning"]
    assert longer._job.options.method == fit._job.options.method
    assert_within_intervals(longer, expected)


@pytest.mark.compiles
def test_the_checkpoint_is_picked_up(folder, expected, tmp_path):
    path = tmp_path / "run.ckpt"
    shutil.copyfile(folder / "unfinished.ckpt", path)
    (stored,) = read_runs(path)
    assert [lane.sweep for lane in stored.chains] == expected["checkpoint_sweeps"]
    assert not stored.finished
    with watch_chunks() as chunks:
        X, y = pd.DataFrame(expected["X"]), pd.DataFrame(expected["y"])
        fit = quick_fit(X, y, checkpoint=path, **expected["options"])
    assert min(chunks) == min(expected["checkpoint_sweeps"]) > 0
    assert (fit._job.options.method, fit.prior) == (
        stored.job.options.method,
        stored.job.options.prior,
    )
    assert_within_intervals(fit, expected)
