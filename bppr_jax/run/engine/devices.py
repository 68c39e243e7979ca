"""Where lanes run, and the way of their arrays there and back."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bppr_jax.run.engine.program import LANES
from bppr_jax.run.host.cores import count_cores


def lane_mesh() -> Mesh:
    """The devices of every process, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device
    devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    return Mesh(np.array(_distinct(devices)), (LANES,))


def _distinct(devices: list[jax.Device]) -> list[jax.Device]:
    """A process's CPU devices, of which other libraries ask for many, are all one processor."""
    if devices[0].platform != "cpu":
        return devices
    first: dict[int, jax.Device] = {}
    for device in devices:
        first.setdefault(device.process_index, device)
    return list(first.values())


def shared_fit() -> bool:
    """Whether several processes run this fit together, and each holds all of it."""
    return jax.process_count() > 1 and lane_mesh().is_multi_process


def leads_fit() -> bool:
    """Whether this process does what a fit needs done once. It does, for a fit of its own."""
    return jax.process_index() == 0 or not shared_fit()


def on_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def count_threads(mesh: Mesh) -> int:
    """A single CPU device is given a thread for each core; any other mesh runs a wave at a time."""
    if mesh.size > 1 or not on_cpu(mesh):
        return 1
    return count_cores()


def to_devices(mesh: Mesh, tree: Any) -> Any:
    """Place host arrays, which every process holds whole, split by lane."""
    if mesh.size == 1:
        return tree  # a compiled program moves its arguments faster than `device_put` does
    sharding = NamedSharding(mesh, PartitionSpec(LANES))
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), tree
    )


def keep_on_devices(mesh: Mesh, tree: Any) -> Any:
    """Likewise, for more than one call."""
    return jax.device_put(tree, mesh.devices.flat[0]) if mesh.size == 1 else to_devices(mesh, tree)


def to_host(mesh: Mesh, tree: Any) -> Any:
    """Fetch arrays whole, on every process."""
    if not mesh.is_multi_process:
        return jax.tree.map(np.asarray, tree)

    def gather(array: jax.Array) -> np.ndarray:
        if not array.size:
            return np.zeros(array.shape, array.dtype)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(gather, tree)
