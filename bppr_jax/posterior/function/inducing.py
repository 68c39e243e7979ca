"""Conditioning the GP on every row of a long data set, through a few inducing points.

Noise hides all but the smooth part of a process. The inducing points carry that part, and all the
rows average the noise out of it, whereas a local GP has only the rows near it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.posterior.function.covariance import kernel_matrix

# This share of the kernel's variance keeps the inducing points' covariance positive definite.
JITTER = 1e-10


class InducingPoints(NamedTuple):
    """Inducing points, which are the first rows of the shuffled training inputs `x`.

    The *features* are the kernel's values at those points, whitened so that their coefficients are
    independent standard normals.
    """

    kernel: Kernel
    x: Float[np.ndarray, "n p"]
    inverse_cholesky: Float[np.ndarray, "points points"]

    @classmethod
    def of(cls, kernel: Kernel, x: np.ndarray, count: int) -> "InducingPoints":
        from scipy.linalg import solve_triangular

        covariance = kernel_matrix(kernel, x[:count], x[:count])
        cholesky = np.linalg.cholesky(covariance + JITTER * np.diag(np.diag(covariance)))
        return cls(kernel, x, solve_triangular(cholesky, np.eye(count), lower=True))

    def error(self, sqrt_weights: np.ndarray) -> float:
        """Estimate the variance that conditioning leaves at a typical row, over the noise's.

        It is the variance that the features miss, plus their degrees of freedom for each row.
        One block of rows that are not inducing points stands for all the rows.
        """
        count, num_rows = len(self.inverse_cholesky), np.count_nonzero(sqrt_weights)
        block = slice(count, 2 * count)
        features = self._features(block) * sqrt_weights[block]
        prior_variance = self.kernel.prior_variances(self.x[block], np) @ sqrt_weights[block] ** 2
        missed = (prior_variance - np.sum(features**2)) / count
        eigenvalues = np.maximum(np.linalg.eigvalsh(features @ features.T), 0) * num_rows / count
        return float(missed + np.sum(eigenvalues / (1 + eigenvalues)) / num_rows)

    def solve(self, sqrt_weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Return the aⱼ for which the GP's conditional mean is Σ aⱼ k(x, zⱼ), at inducing points z.

        `residuals` and the result have a row for each draw. The kernel is in units of σ².
        """
        count = len(self.inverse_cholesky)
        precision = np.eye(count)
        cross_products = np.zeros((count, len(residuals)))
        for start in range(0, len(self.x), count):
            block = slice(start, start + count)
            features = self._features(block) * sqrt_weights[block]
            precision += features @ features.T
            cross_products += features @ (residuals[:, block] * sqrt_weights[block]).T
        return np.linalg.solve(precision, cross_products).T @ self.inverse_cholesky

    def _features(self, block: slice) -> Float[np.ndarray, "points rows"]:
        points = self.x[: len(self.inverse_cholesky)]
        return self.inverse_cholesky @ kernel_matrix(self.kernel, points, self.x[block])
