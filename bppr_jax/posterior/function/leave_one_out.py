"""Each training row's distribution given the other rows, under the covariance that was sampled.

Here a *run* is a sequence of consecutive MCMC draws that share a GP covariance.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from bppr_jax.model.draw import pad_axis
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.padding import round_up
from bppr_jax.posterior.function.gp import GPDraws
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored


def leave_one_out(gp: GPDraws) -> np.ndarray:
    """Return f's mean at each training row given the others, and its sd over σ: (2, draws, n).

    This is equation 5.12 of Rasmussen and Williams (2006), less the noise variance.
    """
    residuals, rows = gp.residuals(slice(None)), gp.row_positions
    moments = np.empty((2, len(residuals), len(rows)))

    def fill(run: slice) -> None:
        solved, precisions = _precision_products(gp, run.start, residuals[run])
        moments[0, run] = gp.targets[run, rows] - solved[:, rows] / precisions[rows]
        variances = 1 / precisions[rows] - gp.sqrt_weights[run.start, rows] ** -2
        moments[1, run] = np.sqrt(np.maximum(variances, 0))

    with one_blas_thread():
        in_threads(fill, [part for run in gp.kernel_runs for part in gp.weight_runs(run)])
    return moments


def typical_sd(gp: GPDraws) -> np.ndarray:
    """Return, for each draw, the typical sd of a row given all the others, over σ."""

    def of_run(run: slice) -> float:
        _, precisions = _precision_products(gp, run.stop - 1, gp.targets[:1])
        return (np.sum(precisions) / gp.num_rows) ** -0.5

    with one_blas_thread():
        return np.array(in_threads(of_run, gp.kernel_runs))[gp.kernel_run_of]


def _precision_products(gp: GPDraws, draw: int, vectors: np.ndarray) -> Any:
    """Return the vectors times a draw's precision matrix, and that matrix's diagonal."""
    count = len(vectors)
    padded = pad_axis(vectors, 0, round_up(count, 16 if count <= 16 else 64, steps=2))
    padded = pad_axis(padded, 1, len(gp.padded_design))
    arguments = gp.kernel(draw), gp.padded_design, gp.sqrt_weights[draw], padded
    products, diagonal = jax.device_get(_compiled_products(gp.process, *arguments))
    return products[:count], diagonal


@functools.partial(stored, static=1)
def _compiled_products(
    process: Any, kernel: Kernel, x: Array, sqrt_weights: Array, vectors: Array
) -> tuple[Array, Array]:
    solver = process.solver(kernel, x, sqrt_weights)
    # The precision is W'W, so its diagonal holds the column sums of the squares of W.
    squared = jax.tree.map(lambda a: a**2 if a.dtype.kind == "f" else a, solver.whitening())
    is_real_row = 1.0 * (sqrt_weights[None] > 0)
    return solver.solve(vectors), squared.transposed(is_real_row)[0]
