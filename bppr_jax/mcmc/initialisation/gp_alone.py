"""A GP without ridges, fitted to a few rows by maximising the kernel's usual log posterior.

It chooses transforms, and gives the first guesses about outliers and censored rows. Its kernel is
plain: it has no projections, no warps and a constant amplitude. σ² is the noise variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bppr_jax.mcmc.gp.optimiser import best_start, empty_memory, maximise
from bppr_jax.model.gp.evidence import GP_NOISE_FLOOR, KernelData
from bppr_jax.model.gp.hyperprior import MAX_OPTIMISED_TRACE, Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.posterior import KernelPosterior
from bppr_jax.model.padding import pad_axis, padded_rows
from bppr_jax.model.problem import PriorArrays
from bppr_jax.run.host.programs import stored
from bppr_jax.run.host.settings import double_precision

MAX_ROWS = 384
MAX_STEPS = 40
HYPERPRIOR = Hyperprior(steps=0, leapfrog_steps=0, max_trace=MAX_OPTIMISED_TRACE)


class FittedGP(NamedTuple):
    """An optimised kernel, as NumPy arrays, and the log marginal likelihood that it gives."""

    kernel: Kernel
    log_evidence: Any

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return f's covariance over σ² between two sets of rows, with a vague intercept."""
        return self.kernel(a, b, np) + 1 + self.kernel.variances.sum()


def fit_gp_alone(
    prior: PriorArrays, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, num_rows: int = 0
) -> FittedGP:
    """Fit the first `MAX_ROWS` rows, on the columns that the prior allows. σ² is estimated.

    The rows are padded as if there were at least `num_rows`, so that subsets share a compilation.
    """
    size = padded_rows(min(max(len(y), num_rows), MAX_ROWS))
    rows = (pad_axis(array[:size], 0, size) for array in (x, sqrt_weights * y, sqrt_weights))
    with double_precision():
        return jax.device_get(_fit(prior, *rows))


@stored
def _fit(prior: PriorArrays, x: Any, weighted_y: Any, sqrt_weights: Any) -> FittedGP:
    data = KernelData(x, weighted_y, sqrt_weights, jnp.zeros((len(x), 1)), GP_NOISE_FLOOR)
    posterior = KernelPosterior.of(HYPERPRIOR, prior, data, max_tau=jnp.array(1e30))
    start = best_start(posterior, prior.allowed_inputs)
    optimum = maximise(posterior, start, MAX_STEPS, empty_memory(start))
    kernel, _ = posterior.kernel_and_tau(optimum.point)
    return FittedGP(kernel, optimum.log_evidence)
