"""The standard normal distribution, in arithmetic that NumPy, JAX and ONNX all have."""

import math
from typing import Any

import numpy as np

# Beyond this many sds the tail's probability is below 1e-298.
FARTHEST = 37.0
# A distance t is mapped to (t - MIDDLE) / (t + MIDDLE), in which the tail is nearly a polynomial.
MIDDLE = 4.0


def _gauss_hermite(count: int) -> tuple[tuple[float, float], ...]:
    """Return the (node, weight) pairs of the Gauss–Hermite rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def _tail_series(degree: int) -> tuple[float, ...]:
    """Interpolate (t + MIDDLE) exp(t²/2) Φ(-t) at Chebyshev points, the highest power first."""
    last = (FARTHEST - MIDDLE) / (FARTHEST + MIDDLE)
    points = (last - 1) / 2 + (last + 1) / 2 * np.polynomial.chebyshev.chebpts1(degree + 1)
    distances = MIDDLE * (1 + points) / (1 - points)
    values = [(t + MIDDLE) * math.exp(t * t / 2) * math.erfc(t / 2**0.5) / 2 for t in distances]
    return tuple(np.linalg.solve(np.vander(points), values).tolist())


# The nodes and weights of a quadrature rule for the mean of a function of a standard normal.
GAUSS_HERMITE = _gauss_hermite(9)
TAIL_SERIES = _tail_series(18)


def normal_density(t: Any, xp: Any = np) -> Any:
    return xp.exp(-0.5 * t * t) / math.sqrt(2 * math.pi)


def normal_cdf(t: Any, xp: Any = np) -> Any:
    """Return Φ(t), to about 13 digits even far into the lower tail."""
    distance = xp.minimum(xp.where(t < 0, -t, t), FARTHEST)
    point = (distance - MIDDLE) / (distance + MIDDLE)
    series = TAIL_SERIES[0]
    for coefficient in TAIL_SERIES[1:]:
        series = series * point + coefficient
    tail = xp.exp(-0.5 * distance * distance) * series / (distance + MIDDLE)
    return xp.where(t < 0, tail, 1 - tail)
