"""A background that is conditioned on every row of a long table, through a few anchor rows.

Noise hides all but the smooth part of a process. The anchors carry that part, and all the rows
average the noise out of it, where a patch has only its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.draw import pad_axis
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.run.host.programs import stored

# This share of the kernel's variance keeps the anchors' covariance definite.
JITTER = 1e-10

_covariance = stored(Kernel.__call__)


class Anchors(NamedTuple):
    """The first rows of the shuffled table `x`. They give features whose weights are white."""

    kernel: Kernel
    x: Float[np.ndarray, "n p"]
    whitening: Float[np.ndarray, "anchors anchors"]

    @classmethod
    def of(cls, kernel: Kernel, x: np.ndarray, count: int) -> "Anchors":
        from scipy.linalg import solve_triangular

        among = np.asarray(_covariance(kernel, x[:count], x[:count]))
        lower = np.linalg.cholesky(among + JITTER * among[0, 0] * np.eye(count))
        return cls(kernel, x, solve_triangular(lower, np.eye(count), lower=True))

    def error(self, root: np.ndarray) -> float:
        """The variance that conditioning leaves at a row, over the noise's, on average.

        It is what the features miss, and their freedom shared among the rows. One block of rows
        that are not anchors stands for all.
        """
        count, rows = len(self.whitening), np.count_nonzero(root)
        span = slice(count, 2 * count)
        features, variance = self._features(span) * root[span], np.sum(self.kernel.variances)
        missed = (variance * root[span] @ root[span] - np.sum(features**2)) / count
        sizes = np.maximum(np.linalg.eigvalsh(features @ features.T), 0) * rows / count
        return float(missed + np.sum(sizes / (1 + sizes)) / rows)

    def solve(self, root: np.ndarray, vectors: np.ndarray) -> Float[np.ndarray, "k anchors"]:
        """The coefficients, on the kernel at the anchors, of each vector's posterior mean."""
        precision = np.eye(len(self.whitening))
        pulls = np.zeros((len(precision), len(vectors)))
        for span in self._blocks():
            features = self._features(span) * root[span]
            precision += features @ features.T
            pulls += features @ (vectors[:, span] * root[span]).T
        return np.linalg.solve(precision, pulls).T @ self.whitening

    def _blocks(self) -> Iterator[slice]:
        count = len(self.whitening)
        return (slice(start, start + count) for start in range(0, len(self.x), count))

    def _features(self, span: slice) -> Float[np.ndarray, "anchors rows"]:
        count, rows = len(self.whitening), self.x[span]
        found = _covariance(self.kernel, self.x[:count], pad_axis(rows, 0, count))
        return self.whitening @ np.asarray(found)[:, : len(rows)]
