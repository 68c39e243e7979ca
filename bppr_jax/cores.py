"""Work on the host, shared among its cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map over the items, in float64 and on the caller's device."""
    device = jax.config.jax_default_device

    def run(item: Any) -> Any:
        # JAX's settings belong to a thread.
        with jax.enable_x64(True), jax.default_device(device):
            return work(item)

    with ThreadPoolExecutor(count_cores()) as pool:
        return list(pool.map(run, items))
