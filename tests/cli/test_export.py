import runpy
import sys
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

import bppr_jax as bppr
from bppr_jax.cli import app

MODEL = Path(__file__).parents[1] / "storage" / "fixtures" / "v3" / "model.nc"


def export(out):
    return CliRunner().invoke(app, ["export", str(MODEL), "--out", str(out)])


def test_the_command_writes_a_module_that_predicts_as_the_model_does(tmp_path):
    assert export(tmp_path / "emulator.py").exit_code == 0
    fit = bppr.load(MODEL)
    X = fit._job.inputs.to_frame(fit._job.codes)
    exported = runpy.run_path(str(tmp_path / "emulator.py"))["predict"]
    np.testing.assert_allclose(exported(X), fit.predict(X), atol=1e-8)


def test_another_ending_or_a_missing_extra_is_an_error_that_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ndonnx", None)
    for name, message in (("emulator.txt", "must end in .py"), ("emulator.onnx", "bppr_jax[onnx]")):
        result = export(tmp_path / name)
        assert result.exit_code == 1 and message in result.output
    assert not list(tmp_path.iterdir())
