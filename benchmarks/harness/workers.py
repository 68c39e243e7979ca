"""Worker processes that each have one core, and a description of the machine."""

import contextlib
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PACKAGES = ("bppr_jax", "jax", "numpy", "scikit-learn", "pyBayesPPR", "stochtree", "pybass-emu")
_PACKAGES += ("hetgpy", "gpboost")


def available_cores() -> list[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def pinned_pool(jobs: int) -> ProcessPoolExecutor:
    """A pool of workers with one BLAS thread each, pinned to a core where the system allows it."""
    cores = available_cores()
    if not 1 <= jobs <= len(cores):
        raise ValueError(f"--jobs must be between 1 and the {len(cores)} available cores.")
    # BLAS reads these when it loads, which in a worker is before the initializer runs.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    context = multiprocessing.get_context("spawn")
    free = context.SimpleQueue()
    for core in cores[:jobs]:
        free.put(core)
    return ProcessPoolExecutor(jobs, context, initializer=_pin, initargs=(free,))


def describe_environment() -> str:
    """The hardware and the versions of the packages under test, on one line."""
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    memory = psutil.virtual_memory().total / 2**30
    hardware = f"{_processor()}, {len(available_cores())} cores, {memory:.0f} GiB"
    return f"{hardware}, {platform.system()}; {', '.join(versions)}"


def _pin(free: Any) -> None:
    core = free.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
