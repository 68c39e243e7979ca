"""Each option of `fit` is declared once, and everything that lists options agrees with that."""

import inspect
import json
import re
from dataclasses import MISSING, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import bppr_jax as bppr
from bppr_jax.cli import app
from bppr_jax.cli.messages import in_flags
from bppr_jax.config.call import Call
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.options import Options, Request
from bppr_jax.sklearn import BPPRClassifier, BPPRRegressor
from bppr_jax.storage.jobs import pack_job, unpack_job
from tests.cli.test_commands import run

DEFAULTS = {field.name: field.default for field in fields(Call) if field.name not in ("X", "y")}
X = np.random.default_rng(0).random((30, 2))
Y = np.exp(X[:, 0] - X[:, 1])

# The names in a file of format 3. Renaming a field would change them.
STORED_OPTIONS = {
    "preset", "prior", "num_chains", "num_warmup", "max_warmup", "num_samples", "max_samples",
    "thinning", "seed", "init_strategy", "background", "transform", "likelihood", "missing",
    "warps", "updates", "rows_since", "request",
}  # fmt: skip
STORED_REQUEST = {
    "prior", "num_chains", "num_warmup", "num_samples", "thinning", "init_strategy", "background",
    "transform", "num_components", "scale_outputs",
}  # fmt: skip


def field_names(dataclass):
    return {field.name for field in fields(dataclass)}


def test_the_signature_and_docstring_of_fit_have_every_option():
    parameters = inspect.signature(bppr.fit).parameters
    assert list(parameters) == ["X", "y", *DEFAULTS]
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    assert set(re.findall(r"^ +(\w+): \S", bppr.fit.__doc__, re.MULTILINE)) == set(parameters)
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword argument 'chains'"):
        bppr.fit(X, Y, chains=2)


def test_the_estimators_take_the_options_with_their_defaults():
    assert set(DEFAULTS) - set(BPPRRegressor().get_params()) == {"checkpoint", "seed", "weights"}
    for estimator in (BPPRRegressor(), BPPRClassifier()):
        parameters = estimator.get_params()
        assert (parameters.pop("random_state"), parameters.pop("progress_bar")) == (None, False)
        assert parameters.items() <= DEFAULTS.items()


def test_the_command_has_a_documented_flag_with_the_same_default_for_each_option():
    flags = {flag.name: flag for flag in typer.main.get_command(app).commands["fit"].params}
    python_only = {"prior", "basis", "init_strategy", "chain_method", "progress_bar"}
    assert set(DEFAULTS) - set(flags) == python_only
    manual = (Path(__file__).parents[1] / "docs" / "cli.md").read_text(encoding="utf-8")
    for name in set(DEFAULTS) - python_only:
        assert flags[name].default == DEFAULTS[name]
        assert flags[name].opts == ["--" + name.replace("_", "-")]
        assert flags[name].opts[0] in manual


@pytest.fixture
def batch_arguments(tmp_path, monkeypatch):
    """Returns a function that runs `bppr fit`, and gives what it would pass to `fit_batch`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    pd.DataFrame({"a": [1, 2], "y": [0.5, 1.5]}).to_csv("data.csv", index=False)
    calls = []

    def record(datasets, **options):
        calls.append(options)
        return ["summary"]

    def run_fit(flags):
        run(f"fit data.csv --target y {flags}")
        return calls[-1]

    monkeypatch.setattr(bppr.api, "fit_batch", record)
    return run_fit


EVERY_KIND_OF_FLAG = (
    "--limits 0,none --transform log --background No --missing drop --likelihood student "
    "--num-components 1.0 --scale-outputs --num-chains 3 --seed 7"
)


def test_flags_reach_the_library_as_python_values(batch_arguments):
    expected = {"limits": (0.0, None), "transform": "log", "background": False, "missing": "drop"}
    expected |= {"num_components": 1.0, "scale_outputs": True, "num_chains": 3, "thinning": None}
    assert expected.items() <= batch_arguments(EVERY_KIND_OF_FLAG).items()


@pytest.mark.parametrize(
    ("flags", "digest"), [("", "015f48970a76aee4"), (EVERY_KIND_OF_FLAG, "5b683ce8067331c8")]
)
def test_the_default_checkpoint_keeps_the_name_that_earlier_releases_gave_it(
    batch_arguments, flags, digest
):
    assert batch_arguments(flags)["checkpoint"].name == f"bppr-{digest}.ckpt"


def test_advice_is_reworded_in_flags():
    advice = 'Try num_samples=9, scale_outputs=True, preset="quick" or limits=(0, None).'
    expected = "Try --num-samples 9, --scale-outputs, --preset quick or --limits=0,none."
    assert in_flags(advice) == expected


def test_every_option_that_affects_the_result_is_saved():
    saved_with_the_data = {"space", "categorical", "weights", "noise_sd", "limits", "basis"}
    how_it_runs = {"device", "checkpoint", "chain_method", "progress_bar"}
    unsaved = set(DEFAULTS) - field_names(Options) - field_names(Request)
    assert unsaved == saved_with_the_data | how_it_runs
    assert field_names(Request) <= set(DEFAULTS)


def test_stored_names_stay_and_a_newer_option_has_a_default_for_older_files():
    for dataclass, stored in ((Options, STORED_OPTIONS | {"method"}), (Request, STORED_REQUEST)):
        assert stored <= field_names(dataclass)
        assert {field.name for field in fields(dataclass) if field.default is MISSING} <= stored


def test_options_come_back_from_their_stored_form():
    prior = bppr.Prior(input_weights={"x2": 3})
    job = prepare_job(X, Y, prior=prior, seed=2**70, thinning=np.int64(10), missing="drop")
    attributes, arrays = pack_job(job)
    restored = unpack_job((json.loads(json.dumps(attributes)), arrays)).options
    assert vars(restored) == vars(job.options)
    assert restored.request.prior.input_weights == (1, 3)
