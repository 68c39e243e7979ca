"""Estimates of memory, which size the waves and refuse a job that cannot fit."""

from collections.abc import Sequence

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.run.engine.devices import on_cpu
from bppr_jax.run.engine.lane import Progress, Task
from bppr_jax.run.host.control_groups import memory_limits

# The share of a memory that a fit plans to use.
USABLE = 0.7
# Assumed of an accelerator that does not say how much memory it has.
SMALL_DEVICE = 8 * 2**30


def host_memory() -> int:
    """Bytes of main memory, or the limit of a container or a batch job if that is lower."""
    return min([psutil.virtual_memory().total, *memory_limits()])


def _device_memory(device: jax.Device) -> int:
    """Statistics are optional for a device, and so is the limit among them."""
    try:
        limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    except jax.errors.JaxRuntimeError:
        limit = 0
    return limit if limit > 0 else SMALL_DEVICE


def device_budget(mesh: Mesh) -> int:
    """The bytes that one device may use; the same figure on every process."""
    local = mesh.local_devices
    total = host_memory() // len(local) if on_cpu(mesh) else min(map(_device_memory, local))
    if mesh.is_multi_process:
        total = multihost_utils.process_allgather(np.int64(total)).min()
    return int(USABLE * total)


def working_bytes(task: Task, progress: Progress) -> int:
    """While a lane runs: B with room to rebuild it, d × d matrices, data and a chunk's draws."""
    inputs, rows = task.problem.x.shape
    columns = capacity(progress.chain) * task.sampler.structure.num_basis
    # Under `vmap`, a CPU holds one more copy of B.
    replica = (3 + task.sampler.vectorized) * rows * columns + 8 * columns**2 + 60 * rows
    replica += 4 * task.sampler.sweep_length * inputs
    numbers = len(progress.chain.tau) * replica + 2 * rows * inputs
    if background := task.sampler.structure.residual.background:
        numbers += background.working_size(rows, inputs) * (
            len(progress.chain.tau) if background.sampler else 1
        )
    return 8 * numbers + task.plan.chunk_sweeps * _draw_bytes(task, progress)


def check_fits(budget: int, tasks: Sequence[Task], progress: Sequence[Progress]) -> None:
    """Raise `MemoryError` if one lane is too large for a device, or all the draws for the host."""
    lanes = list(zip(tasks, progress, strict=True))
    task, largest = max(lanes, key=lambda lane: working_bytes(*lane))
    if (needed := working_bytes(task, largest)) > budget:
        raise MemoryError(
            f"One chain on {task.problem.num_rows:,} rows with {capacity(largest.chain)} ridge "
            f"slots needs about {_gigabytes(needed)}, and a device has {_gigabytes(budget)} to "
            "spare. Reduce the rows, or Prior(max_ridges=...), or use a preset without tempering."
        )
    # The draws are held twice while the chains are joined.
    needed = sum(2 * task.plan.num_draws * _draw_bytes(task, state) for task, state in lanes)
    if needed > (spare := int(USABLE * host_memory())):
        raise MemoryError(
            f"The draws of {len(lanes):,} chains need about {_gigabytes(needed)}, and this machine "
            f"has {_gigabytes(spare)} to spare. Raise thinning, or reduce num_samples, num_chains, "
            "num_components or the number of data sets."
        )


def _draw_bytes(task: Task, progress: Progress) -> int:
    structure = task.sampler.structure
    return 32 + capacity(progress.chain) * (
        24 + 12 * structure.input_slots + 16 * structure.num_basis
    )


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
