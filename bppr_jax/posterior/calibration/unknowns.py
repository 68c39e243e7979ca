"""The unknown inputs as standard normal scores, so that one sampler serves every prior.

An input's score z stands for the quantile of its prior at Φ(z). The sampler's scores are
independent, and are given the prior's correlations first. The *design* is the matrix of
standardised inputs and dummies. An *experiment* is one setting of the known inputs at which outputs
were measured; the unknown inputs are the same in all, so their prior ignores the known ones.
"""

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
MAX_SCORE, NUM_NODES = 5.0, 4097
GRID = np.linspace(-MAX_SCORE, MAX_SCORE, NUM_NODES)
SPACING = GRID[1] - GRID[0]
# Whole numbers with more values than this are treated as continuous, and rounded at the end.
MAX_DISCRETE_VALUES = 256


class Unknowns(NamedTuple):
    """The map from the unknown inputs' normal scores to the design, in a form JAX can trace."""

    design_at_nodes: Float[Any, "nodes p"]  # when every input's score is at that node of GRID
    is_discrete: Bool[Any, " unknown"]  # levels and whole numbers take their nearest node
    unknown_of_column: Int[Any, " p"]  # the input's position among the unknowns, or -1 if known
    known_design: Float[Any, "experiments p"]  # only the known inputs' columns are used
    cholesky: Float[Any, "unknown unknown"] | None  # of the scores' correlations, if they have any

    @classmethod
    def of(cls, inputs: InputEncoding, domain: Domain, measurements: Measurements) -> "Unknowns":
        """Tabulate the design under the prior `domain`."""
        from scipy.special import ndtr

        known = measurements.known
        codes = domain.codes(np.outer(ndtr(GRID), np.ones(len(known))))
        is_discrete = []
        for dimension, column in zip(domain.dimensions, codes.T, strict=True):
            has_few_values = dimension.marginal.whole and len(set(column)) <= MAX_DISCRETE_VALUES
            is_discrete.append(isinstance(dimension.marginal, Levels) or has_few_values)
        unknown_of_input = np.where(known, -1, np.cumsum(~known) - 1)
        copula = domain.copula.marginal(np.flatnonzero(~known))
        return cls(
            design_at_nodes=inputs.design(codes),
            is_discrete=np.array(is_discrete)[~known],
            unknown_of_column=unknown_of_input[inputs.column_feature],
            known_design=inputs.design(measurements.codes),
            cholesky=np.linalg.cholesky(copula.covariance) if len(copula.correlated) else None,
        )

    @property
    def num_inputs(self) -> int:
        """The number of unknown inputs."""
        return len(self.is_discrete)

    def correlated(self, z: Any) -> Any:
        """Give independent scores (m, unknown) the correlations of the prior."""
        return z if self.cholesky is None else z @ self.cholesky.T

    def design(self, z: Float[Array, "m unknown"]) -> Float[Array, "m experiments p"]:
        """Return the design of every experiment at the scores z.

        It is interpolated linearly in the probability Φ(z), which is exact for a uniform prior.
        """
        z = jnp.clip(self.correlated(z), -MAX_SCORE, MAX_SCORE)
        position = (z + MAX_SCORE) / SPACING
        node = jnp.minimum(position.astype(int), NUM_NODES - 2)
        u_below, u_above = ndtr(node * SPACING - MAX_SCORE), ndtr((node + 1) * SPACING - MAX_SCORE)
        fraction = (ndtr(z) - u_below) / (u_above - u_below)
        fraction = jnp.where(self.is_discrete, position - node > 0.5, fraction)

        # A category has several design columns, which all follow its one score.
        node, fraction = node[:, self.unknown_of_column], fraction[:, self.unknown_of_column]
        columns = np.arange(len(self.unknown_of_column))
        below, above = self.design_at_nodes[node, columns], self.design_at_nodes[node + 1, columns]
        interpolated = (1 - fraction) * below + fraction * above
        return jnp.where(self.unknown_of_column < 0, self.known_design, interpolated[:, None])

    def points(self, z: np.ndarray, measurements: Measurements) -> np.ndarray:
        """Return the points (m, input) of the unit cube at the scores z. Known inputs get ½."""
        from scipy.special import ndtr

        z = np.clip(self.correlated(z[:, : self.num_inputs]), -MAX_SCORE, MAX_SCORE)
        nearest = GRID[np.ceil((z + MAX_SCORE) / SPACING - 0.5).astype(int)]
        points = np.full((len(z), len(measurements.known)), 0.5)
        points[:, ~measurements.known] = ndtr(np.where(self.is_discrete, nearest, z))
        return points
