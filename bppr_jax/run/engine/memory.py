"""Estimates of memory, which set the sizes of batches and refuse a job that cannot fit.

A job is one fit, and a task is what one of its chains has to do. A chunk is the iterations in one
call of the compiled sampler. A chain has a replica for each temperature, and its capacity is the
number of slots for ridges in its arrays. B is the ridges' basis matrix.
"""

from collections.abc import Sequence

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.run.engine.devices import on_cpu
from bppr_jax.run.engine.tasks import Progress, Task
from bppr_jax.run.host.control_groups import memory_limits

# The share of a memory that a fit plans to use.
USABLE = 0.7
# The bytes that we assume of an accelerator which does not report its memory.
SMALL_DEVICE = 8 * 2**30
BYTES_PER_NUMBER = 8


def host_memory() -> int:
    """Return the bytes of main memory, or the limit of a container or a batch job if lower."""
    return min([psutil.virtual_memory().total, *memory_limits()])


def _device_memory(device: jax.Device) -> int:
    """Return an accelerator's bytes of memory. It may report no statistics, or no limit."""
    try:
        limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    except jax.errors.JaxRuntimeError:
        limit = 0
    return limit if limit > 0 else SMALL_DEVICE


def device_budget(mesh: Mesh) -> int:
    """Return the bytes that one device may use. Every process gets the same figure."""
    local = mesh.local_devices
    total = host_memory() // len(local) if on_cpu(mesh) else min(map(_device_memory, local))
    if mesh.is_multi_process:
        total = multihost_utils.process_allgather(np.int64(total)).min()
    return int(USABLE * total)


def working_bytes(task: Task, progress: Progress) -> int:
    """Estimate the bytes that one chain needs on its device while it runs a chunk."""
    sampler, num_replicas = task.sampler, progress.chain.num_replicas
    num_inputs, num_rows = task.problem.data.x.shape
    num_columns = capacity(progress.chain) * sampler.structure.num_basis
    # B needs room to be rebuilt, and under `vmap` a CPU holds one more copy of it.
    copies_of_basis = 4 if sampler.vectorized else 3
    per_replica = copies_of_basis * num_rows * num_columns
    per_replica += 8 * num_columns**2 + 60 * num_rows  # factorisations, and a step's vectors
    per_replica += 4 * sampler.sweep_length * num_inputs  # a sweep's random numbers
    numbers = num_replicas * per_replica + 2 * num_rows * num_inputs
    if gp := sampler.structure.residual.gp:
        num_kernels = num_replicas if gp.hyperprior else 1
        numbers += num_kernels * gp.working_size(num_rows, num_inputs)
    return BYTES_PER_NUMBER * numbers + task.plan.chunk_sweeps * _draw_bytes(task, progress)


def check_fits(budget: int, tasks: Sequence[Task], progress: Sequence[Progress]) -> None:
    """Raise `MemoryError` if one chain is too large for a device, or all the draws for the host."""
    chains = list(zip(tasks, progress, strict=True))
    task, largest = max(chains, key=lambda chain: working_bytes(*chain))
    needed = working_bytes(task, largest)
    if needed > budget:
        raise MemoryError(
            f"One chain on {task.problem.data.num_rows:,} rows with {capacity(largest.chain)} "
            f"ridge slots needs about {_gigabytes(needed)}, and a device has "
            f"{_gigabytes(budget)} to spare. Reduce the rows, or Prior(max_ridges=...), or use a "
            "preset without tempering."
        )
    # The draws are held twice while the chains are joined.
    needed = sum(2 * task.plan.num_draws * _draw_bytes(task, state) for task, state in chains)
    available = int(USABLE * host_memory())
    if needed > available:
        raise MemoryError(
            f"The draws of {len(chains):,} chains need about {_gigabytes(needed)}, and this "
            f"machine has {_gigabytes(available)} to spare. Raise thinning, or reduce num_samples, "
            "num_chains, num_components or the number of data sets."
        )


def _draw_bytes(task: Task, progress: Progress) -> int:
    """Return the bytes of one `Draw` at the chain's present capacity."""
    structure = task.sampler.structure
    bytes_per_slot = 24 + 12 * structure.input_slots + 16 * structure.num_basis
    return 32 + capacity(progress.chain) * bytes_per_slot


def _gigabytes(num_bytes: int) -> str:
    return f"{num_bytes / 1e9:,.1f} GB"
