"""Where lanes run, and the way of their arrays there and back."""

import functools
import os
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
import threadpoolctl
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bppr_jax.engine.program import LANES


def lane_mesh() -> Mesh:
    """Every device of every host, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device
    devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    return Mesh(np.array(devices), (LANES,))


def on_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def count_threads(mesh: Mesh) -> int:
    """A single CPU device is given a thread for each core; any other mesh runs a wave at a time."""
    if mesh.size > 1 or not on_cpu(mesh):
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """LAPACK's own threads make our small factorisations several times slower."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    # JAX takes LAPACK from SciPy, which must be loaded for the search to find it.
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController()


def to_devices(mesh: Mesh, tree: Any, split: bool) -> Any:
    """Place host arrays, which every process holds whole, split by lane or replicated."""
    if mesh.size == 1:
        return tree  # a compiled program moves its arguments faster than `device_put` does
    sharding = NamedSharding(mesh, PartitionSpec(LANES) if split else PartitionSpec())
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), tree
    )


def to_host(mesh: Mesh, tree: Any) -> Any:
    """Fetch arrays whole, on every process."""
    if not mesh.is_multi_process:
        return jax.tree.map(np.asarray, tree)

    def gather(array: jax.Array) -> np.ndarray:
        if not array.size:
            return np.zeros(array.shape, array.dtype)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(gather, tree)
