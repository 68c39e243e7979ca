"""Exported emulators: they match the fit, stand alone, and refuse what they cannot use."""

import json
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import bppr_jax as bppr
from bppr_jax.posterior import predict
from bppr_jax.posterior.portable.source import copy_source
from tests.support import quick_fit

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
# Text that would end a string, a comment or a docstring, and then run.
HOSTILE = "\"\"\"'''\\\n{import os; os._exit(3)} größe"
LEVELS = ["plain", HOSTILE, "red"]


def table(rows, seed):
    """Return inputs of every kind: logged, warped, text, numbered levels, two values, constant."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "rate": np.exp(rng.uniform(-5, 0, rows)),
            HOSTILE: rng.normal(size=rows) * np.where(np.arange(rows) < 2, 30, 1),
            "colour": rng.choice(LEVELS, rows),
            "grade": rng.choice([0.1, 0.7, 2.0], rows),
            "switch": rng.choice([2, 5], rows),
            "fixed": 7.0,
        }
    )
    y = np.sin(np.log(X["rate"])) + np.arcsinh(X[HOSTILE]) + (X["colour"] == "red") * X["grade"]
    y += X["switch"] / 5 + 0.05 * rng.normal(size=rows)
    return X, y.rename(HOSTILE)


def as_numbers(X):
    """Return the matrix that an ONNX file takes."""
    return X.assign(colour=X["colour"].map(sorted(LEVELS).index)).to_numpy(float)


@cache
def fitted(case):
    """Return a fit and new rows."""
    (X, y), (X_new, _) = table(64, 0), table(40, 1)
    options = {"categorical": ["grade"], "background": True}
    if case == "mixed":
        return quick_fit(X, y, **options), X_new
    if case == "log with gaps":
        X.loc[5:7, "rate"] = X_new.loc[2, "rate"] = X_new.loc[3, "grade"] = np.nan
        return quick_fit(X, np.exp(y), transform="log", missing="impute", **options), X_new
    field = np.exp(np.outer(y, np.linspace(0.1, 0.4, 6)) + np.outer(X["rate"], np.arange(6) % 2))
    field = field.reshape(64, 2, 3)
    return quick_fit(X, field, transform="log", num_components=2, **options), X_new


def module_of(fit, folder):
    fit.export(folder / "emulator.py")
    return runpy.run_path(str(folder / "emulator.py"))


def session_of(fit, folder):
    fit.export(folder / "emulator.onnx")
    return onnxruntime.InferenceSession(folder / "emulator.onnx")


def assert_matches(fit, X, mean, sd):
    """To a thousandth of f's posterior sd, or of a typical one where f is certain."""
    scale = np.concatenate(np.asarray(fit.predict_draws(X))).std(axis=0)
    scale = np.maximum(scale, 1e-6 * scale.mean())
    expected_mean = np.asarray(fit.predict(X))
    expected_sd = predict.moments(fit._posterior, fit._job.inputs.codes(X))[1].reshape(scale.shape)
    assert mean.shape == sd.shape == expected_mean.shape
    assert np.max(np.abs([mean - expected_mean, sd - expected_sd]) / scale) < 1e-3


@pytest.mark.parametrize(
    "case", ["mixed", "log with gaps", pytest.param("logged field", marks=pytest.mark.compiles)]
)
def test_both_formats_match_the_fit(case, tmp_path):
    fit, X = fitted(case)
    exported = module_of(fit, tmp_path)["predict"]
    mean, sd = exported(X.iloc[:, ::-1], return_std=True)
    assert_matches(fit, X, mean, sd)
    for same in (X.to_numpy(), X.to_dict("list"), X.to_numpy().tolist()):
        np.testing.assert_allclose(exported(same), mean, rtol=1e-7, atol=1e-7)
    assert exported(X[:0]).shape == (0, *mean.shape[1:])
    assert_matches(fit, X, *session_of(fit, tmp_path).run(["mean", "sd"], {"X": as_numbers(X)}))


@pytest.mark.parametrize("name", ["v1-paper", "v2-student", "v2-heteroscedastic", "v3-limits"])
def test_every_kind_of_noise_and_term_is_exported(name, tmp_path):
    fit = bppr.load(FIXTURES / name / "model.nc")
    X = pd.DataFrame(json.loads((FIXTURES / name / "expected.json").read_text())["X_new"])
    assert_matches(fit, X, *module_of(fit, tmp_path)["predict"](X, return_std=True))
    numbers = bppr.posterior.export.as_numbers(fit._job.inputs, fit._job.inputs.codes(X))
    assert_matches(fit, X, *session_of(fit, tmp_path).run(None, {"X": numbers}))


def test_the_module_runs_where_only_numpy_can_be_imported(tmp_path):
    fit, X = fitted("mixed")
    fit.export(tmp_path / "emulator.py")
    # Beside the module there is a link to NumPy, and -S hides every other installed package.
    for folder in Path(np.__file__).parents[1].glob("numpy*"):
        if folder.name in ("numpy", "numpy.libs"):
            (tmp_path / folder.name).symlink_to(folder)
    code = (
        "import emulator, importlib.util, json, sys; assert not importlib.util.find_spec('jax');"
        "mean = emulator.predict(json.load(sys.stdin)).tolist();"
        "print(json.dumps([mean, emulator.INPUT_NAMES, emulator.OUTPUT_NAMES, emulator.LEVELS]))"
    )
    command, rows = [sys.executable, "-S", "-E", "-c", code], json.dumps(X.to_dict("list"))
    printed = subprocess.check_output(command, cwd=tmp_path, input=rows, text=True)
    mean, input_names, output_names, levels = json.loads(printed)
    np.testing.assert_allclose(mean, fit.predict(X), atol=1e-7)
    assert (input_names, output_names) == (list(X), [HOSTILE])
    assert levels == {"colour": sorted(LEVELS), "grade": [0.1, 0.7, 2]}


def test_the_module_names_what_it_refuses(tmp_path):
    fit, X = fitted("mixed")
    exported = module_of(fit, tmp_path)["predict"]
    mistakes = {
        r"missing the column\(s\) \['rate'\]": X.drop(columns="rate"),
        "has 5 columns": X.to_numpy()[:, 1:],
        r"shape is \(1, 40, 6\)": X.to_numpy()[None],
        "'rate' is nan in row 0": X.assign(rate=np.nan),
        "'fixed' is inf in row 0": X.assign(fixed=np.inf),
        "'rate' is 'high' in row 0 .* a finite number": X.assign(rate="high"),
        "'colour' is 'teal' in row 0 .* one of the levels": X.assign(colour="teal"),
        "'colour' is 1 in row 0": X.assign(colour=1),
        "'grade' is 0.3 in row 0": X.assign(grade=0.3),
        "'rate' cannot hold complex": X.assign(rate=1j),
        r"'grade' has shape \(1,\)": X.to_dict("list") | {"grade": [0.1]},
        "Row 0 of X lies so far": X.assign(switch=1e308),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            exported(mistake)


def test_onnx_gives_nan_for_unusable_rows_and_keeps_the_names(tmp_path):
    fit, X = fitted("mixed")
    session, numbers = session_of(fit, tmp_path), as_numbers(X[:5])
    numbers[0, 0], numbers[1, 2], numbers[2, 3], numbers[3, 5] = np.nan, 3, 0.3, np.inf
    for result in session.run(None, {"X": numbers}):
        assert np.isnan(result).tolist() == [True, True, True, True, False]
    described = session.get_modelmeta().custom_metadata_map
    assert json.loads(described["input_names"]) == list(X)
    assert json.loads(described["levels"])["colour"] == sorted(LEVELS)


def test_a_file_of_another_kind_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "model.nc").write_text("kept")
    with pytest.raises(ValueError, match=r"must end in \.py.* or in \.onnx"):
        fitted("mixed")[0].export(path)
    assert path.read_text() == "kept"


def test_code_that_needs_jax_is_refused_by_name():
    kernel = fitted("mixed")[0]._posterior.function.kernels(0)
    with pytest.raises(TypeError, match=r"Kernel\.\w+ uses jnp"):
        copy_source(kernel, {"covariance"})
