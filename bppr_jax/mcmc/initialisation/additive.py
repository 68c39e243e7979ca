"""The inputs along which y is clearly curved, according to a quick additive fit.

Where y is a sum of many such curves, each explains too little for its birth to be accepted while
the others are missing. A chain that starts with all of them keeps them.
"""

import numpy as np

DEGREE = 4
MAX_ROWS = 2000
# The penalties among which the marginal likelihood chooses, as multiples of the number of rows.
PENALTIES = np.geomspace(1e-6, 10, 15)
# An input counts as curved if the Wald statistic of its nonlinear terms is above this.
MIN_STATISTIC = 8.0


def curved_inputs(
    design: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """Return those of the allowed columns that have a nonlinear effect, the clearest first."""
    x, y, sqrt_weights = design[:MAX_ROWS, allowed], y[:MAX_ROWS], sqrt_weights[:MAX_ROWS]
    num_rows, num_columns = x.shape
    if num_rows < max(2 * num_columns, 2 * DEGREE):
        return np.zeros(0, int)
    # Orthonormal polynomials in each input, whose prior sd halves with each degree.
    powers = np.tanh(x.T / 4)[:, :, None] ** np.arange(DEGREE + 1)
    bases, triangles = np.linalg.qr(sqrt_weights[:, None] * powers)
    # A column with few distinct values has fewer polynomials.
    exists = np.abs(np.diagonal(triangles, axis1=1, axis2=2)) > 1e-8 * np.sqrt(num_rows)
    bases = bases * (exists * 0.5 ** np.arange(DEGREE + 1))[:, None] * np.sqrt(num_rows)
    features = bases[:, :, 1:].transpose(1, 0, 2).reshape(num_rows, -1)
    y = sqrt_weights * (y - np.average(y, weights=sqrt_weights**2))

    eigenvalues, eigenvectors = np.linalg.eigh(features.T @ features)
    effects, penalties = y @ features @ eigenvectors, num_rows * PENALTIES[:, None]
    precisions = np.maximum(eigenvalues, 0) + penalties
    squares = np.maximum(y @ y - np.sum(effects**2 / precisions, axis=1), 1e-12 * num_rows)
    best = np.argmin(num_rows * np.log(squares) + np.log(precisions / penalties).sum(axis=1))

    coefficients = eigenvectors @ (effects / precisions[best])
    variances = squares[best] / num_rows * (eigenvectors**2 @ (1 / precisions[best]))
    statistics = (coefficients**2 / variances).reshape(num_columns, DEGREE)[:, 1:].sum(axis=1)
    order = np.argsort(-statistics, kind="stable")
    return np.flatnonzero(allowed)[order[statistics[order] > MIN_STATISTIC]]
