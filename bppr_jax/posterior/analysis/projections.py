"""The directions along which the Gaussian process varies fastest, from its kernel's projections.

The *design* is the matrix of standardised inputs and dummies. The kernel's squared distance has a
part for each of its columns, and a part for each projection.
"""

from collections.abc import Sequence

import numpy as np

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import CONTINUOUS
from bppr_jax.model.terms import ColumnLabel, Ridges, StoredTerm

# A direction is reported if it has this share of the kernel's squared distance.
MIN_SHARE = 0.2
# A formula leaves out the columns whose weight in the unit direction is smaller than this.
MIN_WEIGHT = 0.1


def formulas(kernels: Kernel, labels: Sequence[ColumnLabel]) -> list[str]:
    """Return the main directions of these draws' kernels, in the user's names and units.

    They are eigenvectors of the mean of WW' over the trace of the distance's matrix. That does not
    depend on the signs or the order of the projections W, which the data cannot determine.
    """
    traces = np.sum(kernels.relevances**2, axis=1)
    projections = kernels.projections[:, : len(labels)]
    projections = projections / np.sqrt(np.where(traces > 0, traces, 1.0))[:, None, None]
    matrix = np.einsum("dim,djm->ij", projections, projections) / len(traces)
    shares, directions = np.linalg.eigh(matrix)
    result = []
    for direction in directions.T[shares > MIN_SHARE][::-1]:
        columns = np.flatnonzero(np.abs(direction) >= min(MIN_WEIGHT, np.abs(direction).max()))
        term = StoredTerm(CONTINUOUS, columns, direction[columns], np.zeros(0))
        result.append(Ridges.describe(term, labels, np.zeros((0, len(labels)))).formula)
    return result
