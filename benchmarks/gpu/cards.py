"""An NVIDIA A100 as XLA's compiler needs it described, so that no device need be present."""

from typing import Any

import jax
from jax.experimental import topologies

CLOCK_GHZ = 1.41
# XLA's numbers for the element types.
S8, S32, U8, U32, F16, F32, F64, BF16 = 2, 4, 6, 8, 10, 11, 12, 16
# For each type: units in a multiprocessor, and operations of a unit in one clock.
SCALAR_RATES = {S32: (64, 1), U32: (64, 1), F16: (64, 2), BF16: (64, 2), F32: (64, 1), F64: (32, 1)}
MATRIX_RATES = {
    S8: (4, 512),
    U8: (4, 512),
    F16: (4, 256),
    BF16: (4, 256),
    F32: (4, 128),
    F64: (4, 16),
}
NAME = "NVIDIA A100-SXM4-40GB"


def _rates(table: dict[int, tuple[int, int]]) -> dict[str, Any]:
    def entry(kind: int, units: int, operations: int) -> dict[str, Any]:
        rate = {"clock_rate_ghz": CLOCK_GHZ, "units_per_core": units, "ops_per_clock": operations}
        return {"key": kind, "value": rate}

    return {"rate_infos": [entry(kind, *rate) for kind, rate in table.items()]}


DEVICE = {
    "name": NAME,
    "device_vendor": "NVIDIA Corporation",
    "platform_version": "Compute Capability 8.0",
    "cuda_compute_capability": {"major": 8},
    # Arithmetic
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": CLOCK_GHZ,
    "scalar_unit_description": _rates(SCALAR_RATES),
    "matrix_unit_description": _rates(MATRIX_RATES),
    # Threads and blocks
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "max_blocks_per_multiprocessor": 32,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    # Memory
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "reserved_shared_memory_per_block": 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 42_298_834_944,
    "device_address_bits": 64,
    "ecc_enabled": True,
    "mem_clock_ghz": 1.215,
    "memory_bandwidth": 1_555_200_000_000,
    "pcie_bandwidth": 2**35,
    # Software
    "driver_version": "13.0.0",
    "runtime_version": "12.8.0",
    "compile_time_toolkit_version": "12.8.0",
    "dnn_version": "9.10.0",
    "cub_version": "3.1.2",
}


def _as_text(fields: dict[str, Any]) -> str:
    """In the text format of protocol buffers, where a list is a repeated field."""
    lines = []
    for name, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                lines.append(f"{name} {{ {_as_text(value)} }}")
            else:
                text = f'"{value}"' if isinstance(value, str) else str(value).lower()
                lines.append(f"{name}: {text}")
    return "\n".join(lines)


def absent_devices(count: int) -> list[jax.Device]:
    """A100s on one host, for which programs compile but on which nothing can run."""
    target = {"platform_name": "CUDA", "device_description_str": NAME, "gpu_device_info": DEVICE}
    return topologies.get_topology_desc(
        "", "cuda", target_config=_as_text(target), topology=f"1x1x{count}"
    ).devices
