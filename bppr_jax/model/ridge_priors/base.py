"""What the sampler needs from a prior on the coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bppr_jax.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class RidgePrior(ABC):
    """A prior β ~ N(0, σ²V), where V grows with τ. Its fields are constants that a file keeps.

    The terms of f are ridge functions and boxes. Each has a block of K columns in the basis matrix
    B, whose coefficients are β, and σ² is the noise variance. A is β's posterior precision up to a
    factor, and S is the residual sum of squares plus the prior's penalty on β. The penalty on size
    is the factor of the marginal likelihood that does not depend on y.
    """

    name: ClassVar[str]
    initial_capacity: ClassVar[int]  # a chain's arrays start with room for this many terms
    min_input_slots: ClassVar[int]  # a term has room for at least this many inputs
    has_flat_intercept: ClassVar[bool]  # if not, the intercept is among the coefficients
    unused_diagonal: ClassVar[float]  # what B'B has on its diagonal for a column of padding

    # Knots that are closer than this, in standard deviations of the inputs, count as tied.
    min_gap: float = 1e-9

    @abstractmethod
    def defaults(self) -> dict[str, Any]:
        """Return the defaults for those fields of `Prior` where they differ from the paper's."""

    @abstractmethod
    def is_discrete(self, column: np.ndarray, num_basis: int) -> bool:
        """Return whether a design column has too few distinct values for a spline."""

    @abstractmethod
    def knots(self, problem: Problem, projections: Array, position: Array, num_basis: int) -> Array:
        """Return a ridge's K + 2 knots, given its projections of the training rows."""

    @abstractmethod
    def scale_block(
        self,
        scale: Array,
        roughness: Array,
        knots: Array,
        is_spline: Array,
        gram: Float[Array, "K K"],
        uncentred_squares: Float[Array, " K"],
    ) -> tuple[Float[Array, "K K"], Float[Array, "K K"], Bool[Array, ""]]:
        """Choose the linear transform from a term's centred basis to its columns of B.

        `gram` holds the inner products of the centred basis. Returns the transform, the inner
        products of the columns, and whether they are far enough from collinear to be allowed.
        """

    @abstractmethod
    def log_scale(self, scale: Array) -> Array:
        """Return the log of the factor, at most 1, that `Term.scale` puts on a term's prior sd."""

    @abstractmethod
    def added_precision(self, tau: Array) -> Array | None:
        """Return what A adds to the diagonal of B'B, or None if it adds nothing."""

    @abstractmethod
    def shrinkage_factor(self, tau: Array) -> Array | float:
        """Return the factor c for which β has posterior mean cA⁻¹B'y and covariance cσ²A⁻¹."""

    @abstractmethod
    def extra_sum_of_squares(self, problem: Problem, explained: Array, tau: Array) -> Array | float:
        """Return what S has in addition to y'y less the `explained` sum of squares."""

    @abstractmethod
    def log_penalty_change(self, log_det_change: Array, added_columns: Array, tau: Array) -> Array:
        """Return the change in the log of the penalty on size when one block is replaced."""

    @abstractmethod
    def allows(self, sqrt_covariance: Float[Array, "d d"]) -> Bool[Array, ""] | bool:
        """Return whether a state has positive prior probability; a plain True if all states do."""

    @abstractmethod
    def quadratic_form(self, problem: Problem, gram: Array, beta: Array, intercept: Array) -> Array:
        """Return Q, where the coefficients' prior density is proportional to exp(-Q / 2τσ²).

        The intercept is measured from the response's mean.
        """

    @abstractmethod
    def max_tau(self, num_rows: Any) -> Any:
        """Return the value at which the prior on τ is truncated."""
