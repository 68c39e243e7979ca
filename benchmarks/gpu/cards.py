"""NVIDIA's A100 and H100 as XLA's compiler needs them described, so that none need be present."""

from typing import Any

import jax
from jax.experimental import topologies

A100_GHZ, H100_GHZ = 1.41, 1.98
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


def _rates(table: dict[int, tuple[int, int]], clock_ghz: float, factor: int = 1) -> dict[str, Any]:
    def entry(kind: int, units: int, operations: int) -> dict[str, Any]:
        rate = {"clock_rate_ghz": clock_ghz, "units_per_core": units}
        rate["ops_per_clock"] = factor * operations
        return {"key": kind, "value": rate}

    return {"rate_infos": [entry(kind, *rate) for kind, rate in table.items()]}


A100 = {
    "name": "NVIDIA A100-SXM4-40GB",
    "device_vendor": "NVIDIA Corporation",
    "platform_version": "Compute Capability 8.0",
    "cuda_compute_capability": {"major": 8},
    # Arithmetic
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": A100_GHZ,
    "scalar_unit_description": _rates(SCALAR_RATES, A100_GHZ),
    "matrix_unit_description": _rates(MATRIX_RATES, A100_GHZ),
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
# Each of its multiprocessors does twice the arithmetic of an A100's.
H100 = A100 | {
    "name": "NVIDIA H100 80GB HBM3",
    "platform_version": "Compute Capability 9.0",
    "cuda_compute_capability": {"major": 9},
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": H100_GHZ,
    "scalar_unit_description": _rates(SCALAR_RATES, H100_GHZ, 2),
    "matrix_unit_description": _rates(MATRIX_RATES, H100_GHZ, 2),
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "mem_clock_ghz": 2.619,
    "memory_bandwidth": 3_350_000_000_000,
    "pcie_bandwidth": 2**36,
}
CARDS = {"A100": A100, "H100": H100}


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


def absent_devices(card: str, count: int) -> list[jax.Device]:
    """Return cards on one host, for which programs compile but on which nothing can run."""
    target = {"platform_name": "CUDA", "device_description_str": CARDS[card]["name"]}
    target["gpu_device_info"] = CARDS[card]
    return topologies.get_topology_desc(
        "", "cuda", target_config=_as_text(target), topology=f"1x1x{count}"
    ).devices
