import json
import os
import pickle
import stat

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.method import Method
from bppr_jax.config.presets import PRESETS
from tests.storage.helpers import LONG, assert_same_fit, mixed_data, small_data
from tests.support import quick_fit


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nc"


@pytest.fixture
def saved(path, mixed_fit):
    mixed_fit.save(path)
    return path


def reloaded(fit, path):
    fit.save(path)
    return bppr.load(path)


def test_a_loaded_model_predicts_exactly_as_before(saved, mixed_fit):
    loaded, X = bppr.load(str(saved)), mixed_data(1)[0]
    assert_same_fit(loaded, mixed_fit)
    np.testing.assert_array_equal(loaded.predict(X), mixed_fit.predict(X))
    np.testing.assert_array_equal(loaded.predict_interval(X), mixed_fit.predict_interval(X))
    np.testing.assert_array_equal(loaded.predict_draws(X, True), mixed_fit.predict_draws(X, True))
    assert repr(loaded) == repr(mixed_fit)


def test_a_default_friedman_model_is_under_ten_megabytes(friedman_fit, path):
    assert_same_fit(reloaded(friedman_fit, path), friedman_fit)
    assert path.stat().st_size < 10e6


def test_save_load_resume_gives_the_unbroken_run(unbroken, path):
    short = quick_fit(*small_data(), **LONG | {"num_samples": 700})
    middle = reloaded(short, path).resume(800, progress_bar=False)  # ends with a whole chunk
    assert_same_fit(reloaded(middle, path).resume(2500, progress_bar=False), unbroken)


@pytest.mark.parametrize("preset", ["paper", pytest.param("thorough", marks=pytest.mark.slow)])
def test_the_other_presets_resume_from_a_file(preset, path):
    short = quick_fit(*small_data(), preset=preset, num_warmup=2500)
    whole = quick_fit(*small_data(), preset=preset, num_warmup=2500, num_samples=3000)
    assert_same_fit(reloaded(short, path).resume(2000, progress_bar=False), whole)


def test_any_name_any_seed_and_a_chosen_prior_survive(tmp_path):
    X, y = small_data()
    X = pd.DataFrame(X, columns=["a/b\x00", "温度 🌡", 'half \\ "quoted"\n'])
    X["level"] = np.resize([0.1, 2**53 - 1, -3.0], len(X))
    prior = bppr.Prior(mean_ridges=1 / 3, input_weights={"温度 🌡": 0.1})
    fit = quick_fit(X, pd.Series(y, name="η"), seed=7**6000, prior=prior, categorical=["level"])
    loaded = reloaded(fit, tmp_path / f"modèle {'x' * 230}.nc")
    assert_same_fit(loaded, fit)
    assert loaded.output_names == ("η",)


def test_a_model_with_no_ridges_survives(path):
    fit = quick_fit(small_data()[0], np.full(48, 2.5))
    assert_same_fit(reloaded(fit, path), fit)


def test_fits_pickle(mixed_fit, saved):
    for fit in (mixed_fit, bppr.load(saved)):
        assert_same_fit(pickle.loads(pickle.dumps(fit)), mixed_fit)


def test_the_file_describes_itself(saved, mixed_fit):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert (tree.attrs["format"], tree.attrs["format_version"]) == ("bppr_jax", 4)
        group = tree["fit_0"]
        assert group["sigma"].sizes == {"component": 2, "chain": 2, "draw": mixed_fit.num_draws}
        assert all(array.attrs["long_name"] for array in group.data_vars.values())
        np.testing.assert_array_equal(group["y"], mixed_data()[1])


@pytest.mark.parametrize("preset", PRESETS)
def test_a_method_is_stored_whole_and_needs_every_constant(preset):
    method = prepare_job(*small_data(), preset=preset).options.method
    stored = json.loads(json.dumps(method.to_dict()))
    assert Method.from_dict(stored) == method
    del stored["ridge_prior"]["min_gap"]
    with pytest.raises(KeyError, match="min_gap"):
        Method.from_dict(stored)


def test_the_recorded_method_is_the_one_that_runs():
    for rows in (48, 7001):
        for preset in PRESETS:
            job = prepare_job(*small_data(rows=rows), preset=preset)
            task, method = job.tasks()[0], job.options.method
            assert method.sweep_length == task.plan.sweep_length
            assert method.chunk_sweeps == task.plan.chunk_sweeps
            assert method.replicas == len(job.start(task).chain.tau)


@pytest.mark.parametrize("share", [0, 0.0001, 0.001, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_refused(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"model\.nc is damaged or incomplete"):
        bppr.load(saved)


def test_one_wrong_bit_anywhere_is_caught(saved):
    content = saved.read_bytes()
    for position in np.random.default_rng(0).integers(8, len(content) - 48, 200):
        changed = bytearray(content)
        changed[position] ^= 1
        saved.write_bytes(changed)
        with pytest.raises(ValueError, match="checksum does not match"):
            bppr.load(saved)


def test_without_its_seal_a_file_opens_and_its_arrays_are_still_checked(saved, mixed_fit):
    content = bytearray(saved.read_bytes()[:-48])
    saved.write_bytes(content)
    assert_same_fit(bppr.load(saved), mixed_fit)
    with h5py.File(saved) as file:
        content[file["fit_0/sigma"].id.get_chunk_info(0).byte_offset + 20] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        bppr.load(saved)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps([1, 2])),
        lambda path: xr.Dataset({"sigma": ("draw", [1.0])}).to_netcdf(path, engine="h5netcdf"),
    ],
    ids=["text", "pickle", "netcdf"],
)
def test_a_foreign_file_is_refused(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a bppr_jax model"):
        bppr.load(path)


def test_a_newer_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-48])
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99, from a newer release.*upgrade"):
        bppr.load(saved)


def test_bad_paths_are_named(mixed_fit, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        bppr.load(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="no folder"):
        mixed_fit.save(tmp_path / "absent" / "model.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        mixed_fit.save(tmp_path)
    with pytest.raises(TypeError, match="name of a file"):
        bppr.load(None)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, unbroken, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    content = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.nc: No space left"):
        unbroken.save(saved)
    assert saved.read_bytes() == content
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_permissions_are_ordinary_and_links_are_followed(saved, unbroken, tmp_path):
    ordinary, link = tmp_path / "ordinary", tmp_path / "link.nc"
    ordinary.touch()
    assert saved.stat().st_mode == ordinary.stat().st_mode
    saved.chmod(0o640)
    link.symlink_to(saved)
    unbroken.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o640
    assert_same_fit(bppr.load(saved), unbroken)
