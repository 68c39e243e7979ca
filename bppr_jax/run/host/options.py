"""Options for XLA. They only make code faster, so one that is refused is left out."""

import functools
from typing import Any

import jax
import numpy as np

# Use AVX-512 where the processor has it.
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# The options for a function that runs chains on a CPU.
LANE_OPTIONS = WIDE_VECTORS | {
    # Both passes split an operation into several, which at our sizes only adds overhead.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    # Handing such operations to another thread costs more than they do. Chains fill the cores.
    "xla_cpu_multi_thread_eigen": False,
}
# The options for a sampler whose whole loop is compiled into one piece of machine code. What goes
# to the YNNPACK library cannot be part of that, so the library gets only large products.
ONE_FUNCTION_OPTIONS = LANE_OPTIONS | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # LLVM's higher levels lengthen the compiling by a sixth, and make such a sampler no quicker.
    "xla_backend_optimization_level": 1,
}


def compile_options(device: jax.Device, wanted: dict[str, Any] = LANE_OPTIONS) -> dict[str, Any]:
    """Return those of the `wanted` options that the installed XLA accepts for this device."""
    if device.platform != "cpu":
        return {}
    # XLA usually accepts every option, which a single trial compilation shows.
    if _accepted(*(ONE_FUNCTION_OPTIONS | wanted).items()):
        return dict(wanted)
    return dict(filter(_accepted, wanted.items()))


@functools.cache
def _accepted(*options: tuple[str, Any]) -> bool:
    """Return whether XLA compiles a trivial function with these (name, value) options."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        trial = jax.jit(lambda value: value).lower(np.float32(0))
    try:
        trial.compile(dict(options))
    except (RuntimeError, TypeError, ValueError):
        return False
    return True
