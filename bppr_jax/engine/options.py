"""Options for XLA. They only make a program faster, so one that is refused is left out."""

import functools
from typing import Any

import jax
import numpy as np

CPU_OPTIONS: dict[str, Any] = {
    # Both passes split an operation into several, which at our sizes only adds overhead.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    # Handing such operations to another thread costs more than they do. Lanes fill the cores.
    "xla_cpu_multi_thread_eigen": False,
    # Use AVX-512 where the processor has it.
    "xla_cpu_prefer_vector_width": 512,
}
# What goes to the YNNPACK library cannot be part of one function.
ONE_FUNCTION_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def compile_options(device: jax.Device, one_function: bool = False) -> dict[str, Any]:
    """Those of our options for this device that the installed XLA takes."""
    if device.platform != "cpu":
        return {}
    wanted = tuple((CPU_OPTIONS | (ONE_FUNCTION_OPTIONS if one_function else {})).items())
    return dict(wanted if _accepted(*wanted) else filter(_accepted, wanted))


@functools.cache
def _accepted(*options: tuple[str, Any]) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        trial = jax.jit(lambda value: value).lower(np.float32(0))
    try:
        trial.compile(dict(options))
    except (RuntimeError, TypeError, ValueError):
        return False
    return True
