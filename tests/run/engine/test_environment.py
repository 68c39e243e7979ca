"""The engine beside other libraries, other threads and the limits of a batch system."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import threadpoolctl

import bppr_jax as bppr
from bppr_jax.run.engine import devices, memory, run
from bppr_jax.run.host import control_groups, cores, options
from tests.sampling import mixed_inputs
from tests.support import quick_fit

X = mixed_inputs()


def test_extra_host_devices_change_neither_the_threads_nor_the_memory():
    code = """
import numpyro
numpyro.set_host_device_count(100)
import jax
from bppr_jax.run.host import cores
from bppr_jax.run.engine import devices, memory
mesh = devices.chain_mesh()
print(jax.device_count("cpu"), mesh.size, devices.count_threads(mesh), memory.device_budget(mesh))
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    mesh = devices.chain_mesh()
    expected = [100, 1, devices.count_threads(mesh), memory.device_budget(mesh)]
    assert list(map(int, printed.split())) == expected


@pytest.mark.parametrize(
    "refused", [{"xla_cpu_option_of_another_release": True}, {"xla_cpu_prefer_vector_width": "all"}]
)
def test_an_option_that_xla_refuses_is_left_out(refused):
    device = jax.devices("cpu")[0]
    usual = options.compile_options(device)
    kept = options.compile_options(device, usual | refused)
    assert kept and kept == {name: usual[name] for name in usual if name not in refused}
    assert jax.jit(lambda value: 2 * value, compiler_options=kept)(3) == 6


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends, since threadpoolctl obeys one living thread at a time."""
    cores._blas()
    usual = max(blas_threads())

    def set_threads(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    set_threads(2)
    yield
    set_threads(usual)


def test_fits_that_overlap_keep_the_blas_limit_until_the_last_ends(two_blas_threads, monkeypatch):
    """The first fit to begin is also the first to end, and its thread lives on."""
    first_began, second_began = threading.Event(), threading.Event()
    run_on_threads, seen = run._run_on_threads, []

    def in_turn(*arguments):
        if not first_began.is_set():
            first_began.set()
            second_began.wait(60)
        else:
            second_began.set()
            first.result()
            seen.append(blas_threads())
        run_on_threads(*arguments)

    monkeypatch.setattr(run, "_run_on_threads", in_turn)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(quick_fit, X, X[:, 0])
        first_began.wait(60)
        quick_fit(X, X[:, 0])
        assert (seen, blas_threads()) == ([{1}], {2})


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": 5000}),
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": 5000, "slurm/job_7/step_0/task_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 10,
                "memory/slurm/job_7/memory.limit_in_bytes": 5000,
            },
        ),
        ("4:memory:/docker/seen/from/the/host", {"memory/memory.limit_in_bytes": 5000}),
    ],
    ids=["container", "slurm", "slurm, version 1", "container, version 1"],
)
def test_the_hosts_memory_is_that_of_our_control_group(membership, limits, tmp_path, monkeypatch):
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(control_groups, "_CGROUPS", tmp_path)
    assert memory.host_memory() > 10**8
    for name, content in (limits | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.host_memory() == 5000


def unimplemented():
    raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")


@pytest.mark.parametrize(
    ("stats", "total"),
    [
        (lambda: {"bytes_limit": 10**9}, 10**9),
        (lambda: {"bytes_in_use": 0}, memory.SMALL_DEVICE),
        (lambda: None, memory.SMALL_DEVICE),
        (unimplemented, memory.SMALL_DEVICE),
    ],
)
def test_the_budget_is_that_of_the_smallest_gpu_whatever_it_reports(stats, total):
    reports = lambda: {"bytes_limit": 10**11}, stats
    cards = [SimpleNamespace(platform="gpu", memory_stats=report) for report in reports]
    mesh = SimpleNamespace(devices=np.array(cards), local_devices=cards, is_multi_process=False)
    assert memory.device_budget(mesh) == int(memory.USABLE * total)


def test_a_process_of_any_rank_writes_a_fit_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    assert devices.leads_fit()
    fit = quick_fit(X, X[:, 0], checkpoint=tmp_path / "own.ckpt")
    fit.save(tmp_path / "own.nc")
    for name in ("own.ckpt", "own.nc"):
        np.testing.assert_array_equal(bppr.load(tmp_path / name).predict(X), fit.predict(X))
