"""The unknown inputs as standard normal scores, so that one sampler serves every prior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int

from bppr_jax.data import InputEncoding
from bppr_jax.data.space import Levels
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration.observations import Measurements

# SciPy's distributions cannot be traced, so they are tabulated at these scores.
EDGE, NODES = 5.0, 4097
GRID = np.linspace(-EDGE, EDGE, NODES)
# Whole numbers with more values than this are treated as continuous, and rounded at the end.
MAX_STEPS = 256


class Unknowns(NamedTuple):
    table: Float[Any, "nodes p"]  # each design column, at each node of its input's score
    stepped: Bool[Any, " unknown"]  # levels and whole numbers, which take their nearest node
    owner: Int[Any, " p"]  # each column's place among the unknowns; -1 if its input is known
    fixed: Float[Any, "experiments p"]

    @classmethod
    def of(cls, inputs: InputEncoding, domain: Domain, measurements: Measurements) -> "Unknowns":
        from scipy.special import ndtr

        codes = domain.codes(np.outer(ndtr(GRID), np.ones(len(measurements.known))))
        stepped = [
            isinstance(dimension.marginal, Levels)
            or (dimension.marginal.whole and len(set(column)) <= MAX_STEPS)
            for dimension, column in zip(domain.dimensions, codes.T, strict=True)
        ]
        owner = np.where(measurements.known, -1, np.cumsum(~measurements.known) - 1)[
            inputs.column_feature
        ]
        table, fixed = inputs.design(codes), inputs.design(measurements.codes)
        return cls(table, np.array(stepped)[~measurements.known], owner, fixed)

    def design(self, z: Float[Array, "m unknown"]) -> Float[Array, "m experiments p"]:
        """Return the design at the scores z. The interpolation is exact for a uniform prior."""
        z, step = jnp.clip(z, -EDGE, EDGE), GRID[1] - GRID[0]
        place = (z + EDGE) / step
        node = jnp.minimum(place.astype(int), NODES - 2)
        below, above = ndtr(node * step - EDGE), ndtr((node + 1) * step - EDGE)
        share = jnp.where(self.stepped, place - node > 0.5, (ndtr(z) - below) / (above - below))
        node, share, columns = node[:, self.owner], share[:, self.owner], np.arange(len(self.owner))
        interpolated = (1 - share) * self.table[node, columns] + share * self.table[
            node + 1, columns
        ]
        return jnp.where(self.owner < 0, self.fixed, interpolated[:, None])

    def points(self, z: np.ndarray, measurements: Measurements) -> np.ndarray:
        """(m, features): the same inputs in the domain's unit cube, with ½ for the known ones."""
        from scipy.special import ndtr

        z = np.clip(z[:, : len(self.stepped)], -EDGE, EDGE)
        nearest = GRID[np.ceil((z + EDGE) / (GRID[1] - GRID[0]) - 0.5).astype(int)]
        points = np.full((len(z), len(measurements.known)), 0.5)
        points[:, ~measurements.known] = ndtr(np.where(self.stepped, nearest, z))
        return points
