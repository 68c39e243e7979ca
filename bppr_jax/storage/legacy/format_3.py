"""The migration from format 3, whose kernels had no projections, no warps and a constant amplitude.

A fit's method is its model and sampler with their constants. Files call the Gaussian process the
background, and the prior on its kernel the sampler. The search optimises a kernel that is fixed.
The constants here describe an earlier release's model, and so must never change.
"""

from typing import Any

import numpy as np

# What format 4 adds to the prior on a kernel, with the values that leave the kernel plain.
_PLAIN_PRIOR = {
    "leapfrog_steps": 0,
    "num_projections": 0,
    "log_projection_size": [0.0, 1.0],
    "warp_sd": 0.0,
    "amplitude_size": [0.0, 1.0],
}
# A fixed kernel that is still in warm-up is optimised under the prior that sampled ones had.
_PRIOR_OF_FIXED_KERNEL = _PLAIN_PRIOR | {
    "kind": "kernel_sampler",
    "steps": 0,
    "log_sizes": [-5.0, -3.0, 4.5, 29.0],
    "absent": 0.125,
    "noisy": 0.15,
    "reach": [0.0, 1.6],
    "rate_spread": [4.0, 1.0],
    "read_share": [2.0, 0.7],
    "log_roughness": [0.5, 0.7],
    "log_odds": [-2.0, 4.0],
    "resolution": [0.4, 0.25],
    "max_trace": 1e13,
}
# The settings of the optimiser that replaced format 3's.
_SEARCH = {"flexible_charge": 3.0, "start_steps": 25, "first_steps": 20, "later_steps": 8}


def format_3_to_4(attributes: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Any, Any]:
    """Add what format 4 introduced, in the forms that leave the stored model as it was."""
    method = attributes["method"] | {
        "count_dispersion": 0.0,
        "race": None,
        "draws_together": 1,
        "size_class": [0, 0, 0],
    }
    gp = method["residual"]["background"]
    if gp and gp["sampler"]:
        gp = gp | {"sampler": gp["sampler"] | _PLAIN_PRIOR}
        method["residual"] = method["residual"] | {"background": gp}
    if method["search"]:
        method["search"] = method["search"] | _SEARCH | {"hyperprior": _PRIOR_OF_FIXED_KERNEL}
    return attributes | {"method": method}, arrays | _kernel_arrays(arrays)


def _kernel_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays of zeros that a plain kernel and its state have in format 4."""
    shapes: dict[str, tuple[int, ...]] = {}
    replicas = arrays["state_tau"].shape
    if "kernel_rates" in arrays:  # A state that includes no column starts a new search.
        columns = (*replicas, arrays["kernel_rates"].shape[-1])
        shapes |= {"state_log_rates": columns, "state_reads": columns}
        shapes |= {"state_log_roughness": replicas, "state_log_size": replicas}
        shapes["state_log_odds"] = (*replicas, 2)
    shapes = {name: array.shape for name, array in arrays.items()} | shapes
    for prefix, scales in [
        ("kernel", "kernel_rates"),
        ("draw_kernel", "draw_kernel_rates"),
        ("state", "state_log_rates"),
    ]:
        if scales in shapes:
            shapes[f"{prefix}_projections"] = (*shapes[scales], 0)
            shapes[f"{prefix}_warps"] = shapes[f"{prefix}_amplitude_slopes"] = shapes[scales]
    if "state_log_rates" in shapes:
        shapes |= {"state_projection_sizes": (*replicas, 0), "state_amplitude_size": replicas}
    return {name: np.zeros(shape) for name, shape in shapes.items() if name not in arrays}
