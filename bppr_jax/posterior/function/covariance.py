"""The covariance of the training rows under one kernel, for conditioning the GP on them.

K is the kernel's correlation matrix, and ρ is the GP's variance over the noise variance σ². A
*design row* holds one point's standardised inputs and dummies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.posterior.function.evaluation import CACHED_VALUES
from bppr_jax.posterior.function.gp_bases import KernelBasis


def kernel_matrix(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the covariances over σ² between two sets of design rows."""
    basis = KernelBasis.of(kernel, columns)
    matrix = np.empty((len(rows), len(columns)))
    height = max(CACHED_VALUES // len(columns), 16)
    for start in range(0, len(rows), height):
        matrix[start : start + height] = basis(rows[start : start + height], np).T
    return matrix


class TrainingCovariance(NamedTuple):
    """The covariance over σ², which is ρK plus the inverse weights on the diagonal."""

    scaled: Float[np.ndarray, "n n"]  # I + ρK, of rows multiplied by `sqrt_weights`
    sqrt_weights: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, kernel: Kernel, x: np.ndarray, sqrt_weights: np.ndarray) -> "TrainingCovariance":
        scaled = kernel_matrix(kernel, x, x)
        scaled *= sqrt_weights
        scaled *= sqrt_weights[:, None]
        scaled[np.diag_indices(len(x))] += 1
        return cls(scaled, sqrt_weights)

    def solve(self, residuals: Float[np.ndarray, "draws n"]) -> Float[np.ndarray, "draws n"]:
        """Return the coefficients of the GP's conditional mean, for each row of residuals."""
        solved = np.linalg.solve(self.scaled, (residuals * self.sqrt_weights).T)
        return solved.T * self.sqrt_weights

    def inverse_cholesky(self) -> Float[np.ndarray, "n n"]:
        """Return the lower triangular W for which W'W is the inverse of the covariance."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self._cholesky(), lower=True)[0] * self.sqrt_weights

    def _cholesky(self) -> np.ndarray:
        try:
            return np.linalg.cholesky(self.scaled)
        except np.linalg.LinAlgError:
            # Where ρ is huge, rounding error in ρK can exceed the noise variance.
            jitter = np.finfo(float).eps * np.trace(self.scaled) * 10
            return np.linalg.cholesky(self.scaled + jitter * np.eye(len(self.scaled)))
