"""The devices that chains run on, and the copying of arrays to them and back."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bppr_jax.run.host.cores import count_cores

# The name of the mesh's one axis, along which a batch of chains is split.
CHAIN_AXIS = "chains"
# A GPU launches dozens of small kernels for each step, however few chains there are. So it is used
# only for at least this many chains for each of the CPU's cores. This is an estimate.
MIN_CHAINS_PER_CORE = 4


def using_device(device: Any, num_chains: int) -> AbstractContextManager[Any]:
    """Return a context in which JAX's default is this device, or a suitable one for None."""
    if device is None:
        is_chosen = jax.config.jax_default_device is not None or jax.process_count() > 1
        has_many_chains = num_chains >= MIN_CHAINS_PER_CORE * count_cores()
        if is_chosen or has_many_chains or jax.default_backend() == "cpu" or not _has("cpu"):
            return nullcontext()
        device = "cpu"
    if not isinstance(device, jax.Device):
        if not isinstance(device, str) or device not in ("cpu", "gpu"):
            raise ValueError(f'device must be "cpu", "gpu", a JAX device or None, not {device!r}.')
        if not _has(device):
            remedy = 'For an NVIDIA card, run: pip install "jax[cuda13]".'
            raise ValueError(
                f'device="{device}" was asked for, but JAX finds no {device.upper()}. '
                + (remedy if device == "gpu" else "See the variable JAX_PLATFORMS.")
            )
    return jax.default_device(device)


def _has(platform: str) -> bool:
    """Return whether JAX has a device of this platform."""
    try:
        return bool(jax.devices(platform))
    except RuntimeError:
        return False


def describe(mesh: Mesh) -> str:
    """Return the mesh's devices in words, such as "the CPU" or "2 × NVIDIA H100"."""
    if on_cpu(mesh):
        return "the CPU" if mesh.size == 1 else f"the CPUs of {mesh.size} hosts"
    return f"{mesh.size} × {mesh.devices.flat[0].device_kind}"


def chain_mesh() -> Mesh:
    """Return a mesh of every process's devices, or of the one that `jax.default_device` chose."""
    chosen = jax.config.jax_default_device
    devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    return Mesh(np.array(_distinct(devices)), (CHAIN_AXIS,))


def _distinct(devices: list[jax.Device]) -> list[jax.Device]:
    """Keep one CPU device for each process. Other libraries ask for many, on the same cores."""
    if devices[0].platform != "cpu":
        return devices
    first_of_process: dict[int, jax.Device] = {}
    for device in devices:
        first_of_process.setdefault(device.process_index, device)
    return list(first_of_process.values())


def is_shared_fit() -> bool:
    """Return whether several processes run this fit together. Each then holds all of it."""
    return jax.process_count() > 1 and chain_mesh().is_multi_process


def leads_fit() -> bool:
    """Return whether this process is the one to show progress and to write checkpoints."""
    return jax.process_index() == 0 or not is_shared_fit()


def on_cpu(mesh: Mesh) -> bool:
    """Return whether the mesh's devices are CPUs."""
    return mesh.devices.flat[0].platform == "cpu"


def count_threads(mesh: Mesh) -> int:
    """Return how many threads may run chains: one for each core of a single CPU device, else 1."""
    if mesh.size > 1 or not on_cpu(mesh):
        return 1
    return count_cores()


def to_devices(mesh: Mesh, tree: Any) -> Any:
    """Prepare host arrays for one call, by splitting their leading axis over the devices."""
    if mesh.size == 1:
        return tree  # A compiled function copies its arguments faster than `device_put` does.
    sharding = NamedSharding(mesh, PartitionSpec(CHAIN_AXIS))
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), tree
    )


def keep_on_devices(mesh: Mesh, tree: Any) -> Any:
    """Copy host arrays to the devices, split as by `to_devices`, for use in many calls."""
    if mesh.size == 1:
        return jax.device_put(tree, mesh.devices.flat[0])
    return to_devices(mesh, tree)


def to_host(mesh: Mesh, tree: Any) -> Any:
    """Copy arrays from the devices, so that every process has the whole of each."""
    if not mesh.is_multi_process:
        return jax.tree.map(np.asarray, tree)

    def gather(array: jax.Array) -> np.ndarray:
        if not array.size:
            return np.zeros(array.shape, array.dtype)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(gather, tree)
