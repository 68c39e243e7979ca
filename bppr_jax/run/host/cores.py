"""Work on the host, shared among its cores."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import threadpoolctl

from bppr_jax.run.host.control_groups import core_limits
from bppr_jax.run.host.settings import double_precision


def count_cores() -> int:
    """Return how many cores this process may run on, or its quota of CPU time if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *core_limits()])


def in_threads(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Apply `work` to the items on all the cores, in float64 and on the caller's device."""
    device = jax.config.jax_default_device

    def run(item: Any) -> Any:
        # JAX's settings belong to a thread.
        with double_precision(), jax.default_device(device):
            return work(item)

    with ThreadPoolExecutor(count_cores()) as pool:
        return list(pool.map(run, items))


class _BlasLimit:
    """A limit of one BLAS thread. It holds for the process, until its last user has finished."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._usual: dict[Any, int] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep BLAS to one thread in this block. The last such block to end lifts the limit."""
        with self._lock:
            if not self._users:
                self._usual = _limit_shared_pools()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    _set_threads(self._usual)


# LAPACK's own threads make our small factorisations several times slower.
one_blas_thread = _BlasLimit().held


def _limit_shared_pools() -> dict[Any, int]:
    """Hold to one thread the BLAS pools that all threads share, and return their former sizes."""
    usual = {pool: pool.num_threads for pool in _blas().lib_controllers}
    _set_threads(dict.fromkeys(usual, 1))
    # Some pools take a limit only for this thread. That would not reach the chains' threads, and no
    # other thread could lift it, so it is undone.
    with ThreadPoolExecutor(1) as other:
        thread_local = other.submit(
            lambda: [pool for pool in usual if pool.num_threads != 1]
        ).result()
    _set_threads({pool: usual.pop(pool) for pool in thread_local})
    return usual


def _set_threads(sizes: dict[Any, int]) -> None:
    """Set the number of threads in each of these BLAS pools."""
    for pool, size in sizes.items():
        pool.set_num_threads(size)
    # threadpoolctl lets no other thread change OpenBLAS until this one has left such a block.
    with _blas().limit(limits=None):
        pass


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """Return the controller of the BLAS libraries that this process has loaded."""
    # JAX takes LAPACK from SciPy, which must be loaded for the search to find it.
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController().select(user_api="blas")
