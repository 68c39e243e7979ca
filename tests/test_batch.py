"""A batch of fits as one object, and the choice of device."""

import pickle
import warnings

import arviz as az
import jax
import numpy as np
import pytest
from jax.stages import Compiled
from typer.testing import CliRunner

import bppr_jax as bppr
from bppr_jax.cli import app
from bppr_jax.run.engine import compiled, devices
from bppr_jax.run.engine.progress_bar import show_progress
from bppr_jax.run.host import loaded, programs
from tests.storage.helpers import assert_same_fit
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

X_NEW = 0.2 + 0.6 * np.random.default_rng(9).random((7, 3))


def data_set(rows):
    rng = np.random.default_rng(rows)
    X = rng.random((rows, 3))
    return X, np.sin(3 * X[:, 0]) + X[:, 1] + 0.05 * rng.normal(size=rows)


@pytest.fixture(scope="module")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bppr.ConvergenceWarning)
        return bppr.fit_batch({"north": data_set(40), "<süd>": data_set(55)}, **QUICK)


def test_it_is_a_list_whose_names_follow_their_fits(fits):
    assert isinstance(fits, list) and fits["<süd>"] is fits[1] and fits[:1] == [fits[0]]
    assert_same_fit(fits["north"], quick_fit(*data_set(40)))
    copy = pickle.loads(pickle.dumps(fits))
    copy.reverse()
    copy.append(fits[0])
    assert copy.names == ("<süd>", "north", 2) and copy["north"] is copy[1]
    with pytest.raises(KeyError, match=r"no data set 'east'.*'north'"):
        fits["east"]


def test_predictions_are_stacked_or_listed(fits):
    np.testing.assert_array_equal(fits.predict(X_NEW), [fit.predict(X_NEW) for fit in fits])
    assert fits.predict(X_NEW[:2].tolist()).shape == (2, 2)
    assert [len(mean) for mean in fits.predict([X_NEW, X_NEW[:3]])] == [7, 3]
    lower, upper = fits.predict_interval(X_NEW, 0.8, noise=False)
    np.testing.assert_array_equal([lower[1], upper[1]], fits[1].predict_interval(X_NEW, 0.8, False))
    with pytest.raises(ValueError, match="list of 3 tables, but the batch has 2"):
        fits.predict([X_NEW] * 3)
    with pytest.raises(bppr.DataError, match="Data set '<süd>': "):
        fits.predict([X_NEW, X_NEW[:, :2]])


def test_the_device_calls_of_a_prediction_do_not_grow_with_the_batch(fits, monkeypatch):
    calls, plain = [], Compiled.__call__
    monkeypatch.setattr(Compiled, "__call__", lambda *given: calls.append(1) or plain(*given))

    def count(num_fits):
        calls.clear()
        bppr.FitBatch(pickle.loads(pickle.dumps(fits[0])) for _ in range(num_fits)).predict(X_NEW)
        return len(calls)

    assert count(4) == count(1)


def test_the_summary_agrees_with_each_diagnosis(fits):
    table, diagnosis = fits.summary(), fits[1].diagnose()
    assert list(table.index) == ["north", "<süd>"] and list(table["rows"]) == [40, 55]
    row = table.loc["<süd>"]
    assert (row["verdict"], row["mc_error"]) == (diagnosis.verdict, diagnosis.mc_error)
    assert row["rhat"] == pytest.approx(float(diagnosis.rhat["f"].median()))
    assert row["ess"] == pytest.approx(float(diagnosis.ess["f"].median()), rel=0.3)


def test_arviz_gets_a_dataset_dimension_even_from_fits_of_unequal_length(fits):
    unequal = bppr.FitBatch([fits[0].resume(500, progress_bar=False), fits[1]], fits.names)
    exported = unequal.to_arviz(X_NEW)
    f = exported["posterior"]["f"]
    assert f.dims == ("chain", "draw", "dataset", "point") and f.shape == (2, 20, 2, 7)
    np.testing.assert_allclose(f.sel(dataset="<süd>"), fits[1].predict_draws(X_NEW))
    np.testing.assert_allclose(f[:, -1, 0], unequal[0].predict_draws(X_NEW)[:, -1])
    assert np.isfinite(az.rhat(exported, var_names=["sigma"])["sigma"]).all()
    assert list(exported["observed_data"]["y"].count("observation")) == [40, 55]


def test_a_saved_batch_comes_back_and_a_command_refuses_it(fits, tmp_path):
    fits.save(tmp_path / "all.nc")
    back = bppr.load(tmp_path / "all.nc")
    assert back.names == fits.names
    np.testing.assert_array_equal(back.predict(X_NEW), fits.predict(X_NEW))
    bppr.FitBatch(fits[:1]).save(tmp_path / "one.nc")
    assert bppr.load(tmp_path / "one.nc").names == (0,)
    arguments = ["export", str(tmp_path / "all.nc"), "--out", str(tmp_path / "emulator.py")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 1 and "holds a batch of 2 fits" in result.output


def test_bad_batches_are_refused_by_name(tmp_path):
    X, y = data_set(40)
    with pytest.raises(bppr.DataError, match="Data set 'short': "):
        bppr.fit_batch({"whole": (X, y), "short": (X, y[:-1])})
    with pytest.raises(TypeError, match="must be strings, unlike 1"):
        bppr.fit_batch({1: (X, y)})
    with pytest.raises(ValueError, match="empty"):
        bppr.fit_batch({}).save(tmp_path / "none.nc")


def test_a_named_device_is_used_and_a_missing_one_is_refused(fits, monkeypatch):
    for device in "cpu", jax.devices("cpu")[0]:
        assert_same_fit(quick_fit(*data_set(40), device=device), fits[0])
    with pytest.raises(ValueError, match="device must be"):
        quick_fit(*data_set(40), device="cuda")
    monkeypatch.setattr(devices, "_has", lambda platform: platform == "cpu")
    with pytest.raises(ValueError, match="finds no GPU"):
        quick_fit(*data_set(40), device="gpu")


def test_few_chains_go_to_the_cpu_unless_a_default_device_is_set(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "count_cores", lambda: 8)

    def chosen(num_chains):
        with devices.using_device(None, num_chains):
            return jax.config.jax_default_device

    assert (chosen(4), chosen(32)) == ("cpu", None)
    with jax.default_device(jax.devices()[0]):
        assert chosen(4) is jax.devices()[0]


@pytest.mark.compiles
def test_compiling_is_announced(capsys, monkeypatch):
    monkeypatch.setenv(programs.LIMIT_VARIABLE, "0")
    loaded.forget()
    with show_progress(True):
        quick_fit(*data_set(40), preset="paper")
    assert "compiling, for about" in capsys.readouterr().err and not compiled.LISTENERS


@pytest.mark.gpu
@pytest.mark.parametrize("preset", ["paper", "default"])
def test_a_gpu_predicts_as_the_cpu_does(preset):
    on_cpu, on_gpu = (
        quick_fit(*data_set(55), preset=preset, device=device, num_samples=5000)
        for device in ("cpu", "gpu")
    )
    sd = on_cpu.predict_draws(X_NEW).std(axis=(0, 1))
    assert np.all(np.abs(on_gpu.predict(X_NEW) - on_cpu.predict(X_NEW)) < sd)
