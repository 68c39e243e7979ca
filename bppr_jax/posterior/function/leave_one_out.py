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
from bppr_jax.model.whitening import precision_diagonal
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
        solved, precisions, _ = _precision_products(gp, run.start, residuals[run])
        moments[0, run] = gp.targets[run, rows] - solved[:, rows] / precisions[rows]
        variances = 1 / precisions[rows] - gp.sqrt_weights[run.start, rows] ** -2
        moments[1, run] = np.sqrt(np.maximum(variances, 0))

    with one_blas_thread():
        in_threads(fill, [part for run in gp.kernel_runs for part in gp.weight_runs(run)])
    return moments


def joint_log_density(gp: GPDraws) -> np.ndarray:
    """Return the log density of what each draw's ridges leave, with the GP integrated out."""
    residuals, sigma = gp.residuals(slice(None)), np.asarray(gp.ridges.sigma)

    def of_run(run: slice) -> np.ndarray:
        solved, _, log_det = _precision_products(gp, run.start, residuals[run])
        squares = np.sum(solved[:, : gp.num_rows] * residuals[run], axis=1)
        log_det = log_det - 2 * np.log(gp.sqrt_weights[run.start, : gp.num_rows]).sum()
        log_det = log_det + gp.num_rows * np.log(2 * np.pi * sigma[run] ** 2)
        return -(squares / sigma[run] ** 2 + log_det) / 2

    runs = [part for run in gp.kernel_runs for part in gp.weight_runs(run)]
    with one_blas_thread():
        return np.concatenate(in_threads(of_run, runs))


def typical_sd(gp: GPDraws) -> np.ndarray:
    """Return, for each draw, the typical sd of a row given all the others, over σ."""

    def of_run(run: slice) -> float:
        _, precisions, _ = _precision_products(gp, run.stop - 1, gp.targets[:1])
        return (np.sum(precisions) / gp.num_rows) ** -0.5

    with one_blas_thread():
        return np.array(in_threads(of_run, gp.kernel_runs))[gp.kernel_run_of]


def _precision_products(gp: GPDraws, draw: int, vectors: np.ndarray) -> Any:
    """Return the vectors times a draw's precision matrix, its diagonal, and log |I + ρK|."""
    count = len(vectors)
    padded = pad_axis(vectors, 0, round_up(count, 16 if count <= 16 else 64, steps=2))
    padded = pad_axis(padded, 1, len(gp.padded_design))
    arguments = gp.kernel(draw), gp.padded_design, gp.sqrt_weights[draw], padded
    products, diagonal, log_det = jax.device_get(_compiled_products(gp.process, *arguments))
    return products[:count], diagonal, log_det


@functools.partial(stored, static=1)
def _compiled_products(
    process: Any, kernel: Kernel, x: Array, sqrt_weights: Array, vectors: Array
) -> tuple[Array, Array, Array]:
    solver = process.solver(kernel, x, sqrt_weights)
    diagonal = precision_diagonal(solver.whitening(), 1.0 * (sqrt_weights > 0))
    return solver.solve(vectors), diagonal, solver.log_det()
