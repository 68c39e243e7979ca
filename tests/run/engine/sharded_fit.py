"""Run by test_devices in processes of its own: FOLDER [COORDINATOR PROCESS_ID]."""

import sys
from pathlib import Path

import jax
import numpy as np

from bppr_jax.run.engine import devices
from tests.sampling import mixed_inputs
from tests.support import quick_fit

# Hamiltonian trajectories magnify rounding, so only a short run with a sampled kernel can be
# compared draw by draw. The run of several chunks therefore has no Gaussian process.
SHORT = {"num_warmup": 120, "num_samples": 180, "thinning": 30}
LONG = {"background": False, "num_warmup": 2000, "num_samples": 4000}


def two_outputs(**options):
    X = mixed_inputs()
    Y = np.column_stack([np.sin(X[:, 0]), X[:, 1] * X[:, 3]]) + 0.2 * mixed_inputs(seed=1)[:, :2]
    return quick_fit(X, Y, num_components=2, num_chains=3, **options)


def sigmas(**options):
    return two_outputs(**options)._posterior.sigma


def on_four_devices(folder):
    """CPU devices stand in for GPUs, which the engine would keep apart."""
    jax.config.update("jax_num_cpu_devices", 4)
    devices._distinct = list
    assert devices.chain_mesh().size == 4
    two_outputs(chain_method="vectorized", **SHORT).save(folder / "short.nc")
    two_outputs(chain_method="vectorized", **LONG).save(folder / "long.nc")


def in_two_processes(folder, address, process):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, initialization_timeout=120
    )
    assert (jax.device_count(), devices.chain_mesh().size) == (4, 2)
    assert devices.leads_fit() == (process == 0)
    two_outputs(checkpoint=folder / "shared.ckpt", **LONG).save(folder / f"shared_{process}.nc")
    if process == 1:
        with jax.default_device(jax.local_devices()[0]):
            assert devices.leads_fit()
            two_outputs(checkpoint=folder / "alone.ckpt", **LONG).save(folder / "alone.nc")


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    if cluster:
        in_two_processes(Path(folder), cluster[0], int(cluster[1]))
    else:
        on_four_devices(Path(folder))
