"""The inputs' bounds and levels as a unit cube, and the gradient of f on it."""

import numpy as np

from bppr_jax.data.limits import MAX_LEVELS
from bppr_jax.posterior.analysis.sampling import quantile_functions
from bppr_jax.posterior.draws import Posterior


class Domain:
    def __init__(self, posterior: Posterior, bounds: object) -> None:
        self._quantiles = quantile_functions(posterior.inputs, bounds, None)
        # The places of the inputs along which f has a slope.
        self.smooth = np.flatnonzero([f.kind == "numeric" for f in posterior.inputs.features])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """2ᵏ ≥ `count` points of a scrambled Sobol sequence."""
        from scipy.stats import qmc

        return qmc.Sobol(len(self._quantiles), rng=rng).random_base2((count - 1).bit_length())

    def codes(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([each(u) for each, u in zip(self._quantiles, points.T, strict=True)])

    def locate(self, codes: np.ndarray) -> np.ndarray:
        """The points of those rows that lie in the domain."""
        grid = np.linspace(0, 1, 2 * MAX_LEVELS + 1)
        points = np.empty_like(codes)
        for place, (each, column) in enumerate(zip(self._quantiles, codes.T, strict=True)):
            values = each(grid)
            slack = 1e-9 * (values[-1] - values[0])
            inside = (values[0] - slack <= column) & (column <= values[-1] + slack)
            if place in self.smooth:
                found = np.interp(column, values, grid)
            else:
                found = grid[np.minimum(np.searchsorted(values, column), len(grid) - 1)]
            points[:, place] = np.where(inside, found, np.nan)
        return points[~np.isnan(points).any(axis=1)]

    def gradients(self, posterior: Posterior, points: np.ndarray) -> np.ndarray:
        """(draws, point, smooth input, component), of the scores."""
        widths = np.diff(self.codes(np.outer([0, 1], np.ones(points.shape[1]))), axis=0)[0]
        slopes = posterior.function.gradients(self.codes(points), self.smooth)
        return slopes * widths[self.smooth, None]
