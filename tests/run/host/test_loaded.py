"""The programs that a process holds."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from bppr_jax.run.host import loaded, programs

MAPS, ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@pytest.fixture(autouse=True)
def none_held(monkeypatch):
    monkeypatch.setattr(loaded, "_programs", {})


def counting():
    made = []

    @loaded.held
    def make(name):
        made.append(name)
        time.sleep(0.01)
        return [name]

    return make, made


def test_threads_wait_for_one_program():
    make, made = counting()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(make, "aaaa"))
    assert made == ["a"] and all(each is found[0] for each in found)


@pytest.mark.parametrize(("crowded", "expected"), [(False, "abc"), (True, "abcb")])
def test_a_crowded_process_drops_the_program_used_longest_ago(monkeypatch, crowded, expected):
    monkeypatch.setattr(loaded, "LEAST", 1)
    monkeypatch.setattr(loaded, "crowded", lambda: crowded)
    make, made = counting()
    assert [make(name)[0] for name in "abacab"] == list("abacab")
    assert "".join(made) == expected


@pytest.mark.slow
@pytest.mark.skipif(not ALLOWED.exists(), reason="only Linux counts mappings")
def test_a_dropped_program_gives_its_mappings_back(monkeypatch):
    def gained(sizes):
        before = MAPS.read_bytes().count(b"\n")
        for size in sizes:
            assert total(np.zeros(size, np.float32)) == size
        return MAPS.read_bytes().count(b"\n") - before

    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0")
    total = programs.stored(lambda values: jnp.sum(jnp.sort(jnp.exp(values))))
    gained([2])
    usual = gained(range(3, 23))
    monkeypatch.setattr(loaded, "CROWDED", 0.0)
    assert usual > 20 and gained(range(23, 43)) < usual / 4
