"""The store of compiled programs."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from bppr_jax.run.host import caching, programs

MATRIX = np.array([[4, 1], [1, 3]], np.float32)


def factor(scale, matrix):
    traced.append(scale)
    return scale * jax.lax.linalg.cholesky(matrix)


traced = []


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, without JAX's own cache behind it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    usual = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "bppr_jax" / "programs"
    jax.config.update("jax_compilation_cache_dir", usual)
    compilation_cache.reset_cache()


def traces(scale=2.0, matrix=MATRIX):
    """Whether a call that starts with nothing in memory has to trace."""
    traced.clear()
    found = programs.stored(factor, static=1)(scale, matrix)
    np.testing.assert_allclose(found, scale * np.linalg.cholesky(matrix), rtol=1e-5)
    return bool(traced)


def test_a_program_is_traced_once_for_each_circumstance(folder, monkeypatch):
    assert traces() and not traces()
    assert traces(scale=3.0) and traces(matrix=np.eye(3, dtype=np.float32))
    with jax.default_matmul_precision("highest"):
        assert traces()
    for name, other in (("_processor", lambda: "another"), ("_SOURCE", b"another")):
        monkeypatch.setattr(programs, name, other)
        assert traces() and not traces()


@pytest.mark.parametrize("harm", ["cut", "flipped", "empty", "shared"])
def test_a_damaged_entry_is_replaced(folder, harm):
    traces()
    (path,) = folder.iterdir()
    content = path.read_bytes()
    flipped = content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
    path.write_bytes({"cut": content[:-9], "flipped": flipped, "empty": b""}.get(harm, content))
    path.chmod(0o666 if harm == "shared" else 0o600)
    assert traces() and not traces()


def test_the_entries_used_last_are_kept_within_the_limit(folder, monkeypatch):
    traces()
    (path,) = folder.iterdir()
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", f"{2.5e-6 * path.stat().st_size:f}")
    traces(3.0)
    for each in folder.iterdir():
        os.utime(each, (0, 0))
    assert not traces() and traces(5.0) and len(list(folder.iterdir())) == 2
    assert not traces() and traces(3.0)


def test_it_can_be_switched_off_and_needs_no_home(folder, monkeypatch):
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0")
    assert traces() and traces() and not folder.exists()
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "off")
    with pytest.raises(ValueError, match="BPPR_JAX_CACHE_MB"):
        traces()
    monkeypatch.delenv("BPPR_JAX_CACHE_MB")
    folder.parent.touch()  # a file where the folder should be
    assert traces() and traces()


SMALL = """
import jax, numpy as np
from bppr_jax.run.host.programs import stored
def factor(matrix):
    print("traced")
    return jax.lax.linalg.cholesky(matrix)
assert stored(factor)(4 * np.eye(2, dtype=np.float32))[0, 0] == 2
"""
FIT = """
import jax, numpy as np
from tests.support import quick_fit
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
x = np.random.default_rng(0).random((64, 3))
fit = quick_fit(x, np.sin(4 * x[:, 0] * x[:, 1]))
print(sum("backend_compile" in name for name in events))
mean = fit.predict(x[:5])
assert dict(jax.config.values) == before
print(sum("backend_compile" in name for name in events), mean.sum())
"""


def start(script, home, **variables):
    usual = {name: v for name, v in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[3],
        env=usual | {"XDG_CACHE_HOME": str(home)} | variables,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    text = process.communicate()[0]
    assert process.returncode == 0
    return text.split()


@pytest.mark.slow
def test_processes_share_it_and_refill_it_beside_jaxs_cache(tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # With the store off, the function goes into JAX's cache, where a later process could find it.
    output(start(SMALL, tmp_path, **theirs, BPPR_JAX_CACHE_MB="0"))
    assert list((tmp_path / "jax").glob("*factor*"))
    list(map(output, [start(SMALL, tmp_path, **theirs) for _ in range(2)]))
    assert output(start(SMALL, tmp_path)) == []


def test_nothing_is_stored_if_jaxs_cache_cannot_be_bypassed(folder, monkeypatch):
    @contextlib.contextmanager
    def with_a_hit_and_a_miss():
        yield
        for event in ("cache_hits", "cache_misses"):
            jax.monitoring.record_event(f"/jax/compilation_cache/{event}")

    monkeypatch.setattr(caching, "without_jax_cache", with_a_hit_and_a_miss)
    assert traces() and not list(folder.iterdir())


def test_functions_are_compiled_if_jax_cannot_serialise_them(folder, monkeypatch):
    monkeypatch.setattr(programs, "serialize_executable", None)
    assert traces() and traces()


def test_jaxs_cache_is_private_and_within_the_limit(folder, monkeypatch):
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0.0025")
    (compiled := folder.with_name("compiled")).mkdir(parents=True)
    for age, name in enumerate(["shared", "newest", "newer", "oldest"]):
        (path := compiled / name).write_bytes(bytes(1000))
        path.chmod(0o666 if name == "shared" else 0o644)
        os.utime(path, (100 - age, 100 - age))
    compiled.chmod(0o777)
    caching.use_compilation_cache()
    assert jax.config.jax_compilation_cache_dir is None
    compiled.chmod(0o755)
    caching.use_compilation_cache()
    assert jax.config.jax_compilation_cache_dir == str(compiled)
    assert {path.name for path in compiled.iterdir()} == {"newest", "newer"}


@pytest.mark.compiles
def test_a_first_fit_compiles_few_programs_and_a_later_process_none(tmp_path):
    first, second = (output(start(FIT, tmp_path)) for _ in range(2))
    # A trial of XLA's options, the sampler and the check; then those of a prediction.
    assert 0 < int(first[0]) <= 3 and int(first[1]) <= 8 and second == ["0", "0", first[2]]
