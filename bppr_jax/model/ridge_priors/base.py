"""What the sampler asks of a ridge prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge


@dataclass(frozen=True, kw_only=True)
class RidgePrior(ABC):
    """β ~ N(0, σ² × a covariance that grows with τ). The fields are the constants a file keeps."""

    name: ClassVar[str]
    usual_ridges: ClassVar[int]  # a chain starts with room for this many
    usual_inputs: ClassVar[int]  # and a ridge for at least this many inputs
    flat_terms: ClassVar[int]  # coefficients with a flat prior: the intercept, or none
    padding: ClassVar[float]  # what B'B has on its diagonal for an unused column

    # Knots closer than this, in standard deviations of the inputs, count as tied.
    min_gap: float = 1e-9

    @abstractmethod
    def defaults(self) -> dict[str, Any]:
        """The fields of `Prior` whose defaults are not the paper's."""

    @abstractmethod
    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        """Whether an input has too few values for a spline."""

    @abstractmethod
    def knots(self, problem: Problem, u: Array, position: Array, num_basis: int) -> Array:
        """The K + 2 knots of a ridge with the projections u."""

    @abstractmethod
    def scale_block(
        self, ridge: Ridge, knots: Array, width: Array, spline: Array, gram: Array, squares: Array
    ) -> tuple[Float[Array, "K K"], Float[Array, "K K"], Array]:
        """The transform from a ridge's basis to its columns, their B'B, and whether they may be.

        `gram` is that of the centred basis, and `squares` its sums of squares before centring.
        """

    @abstractmethod
    def log_scale(self, ridge: Ridge) -> Array:
        """The log of a ridge's prior size; at most 0."""

    @abstractmethod
    def added_precision(self, tau: Array) -> Array | None:
        """What the posterior precision of β adds to the diagonal of B'B; None for nothing."""

    @abstractmethod
    def shrink(self, tau: Array) -> Array | float:
        """The factor on that precision's inverse which gives β's covariance over σ²."""

    @abstractmethod
    def unexplained(self, problem: Problem, explained: Array, tau: Array) -> Array | float:
        """What S holds beyond y'y less the explained sum of squares."""

    @abstractmethod
    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """The change in the marginal likelihood's other factor when a block is exchanged."""

    @abstractmethod
    def allows(self, root: Float[Array, "d d"]) -> Bool[Array, ""] | bool:
        """Whether a state has positive prior probability; Python's True if all do."""

    @abstractmethod
    def energy(self, problem: Problem, gram: Array, beta: Array, level: Array) -> Array:
        """τσ² times the quadratic form in the coefficients' prior density."""

    @abstractmethod
    def max_tau(self, num_rows: Any) -> Any:
        """Where the prior on τ ends."""
