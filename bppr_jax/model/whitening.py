"""How the sampler sees the rows: through a matrix W with W'W = σ² / (the residual's covariance).

Given Wy and WB the residual is white, so no move needs to know what it was.
"""

from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Float


class Whitening(Protocol):
    """A pytree that stands for W. Padded rows give zero, and add to no other row."""

    def __call__(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]: ...

    def transposed(self, columns: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """W' in the place of W."""


class Diagonal(NamedTuple):
    """For independent rows."""

    root: Float[Array, " n"]  # of each row's precision

    def __call__(self, columns: Array) -> Array:
        return columns * self.root

    def transposed(self, columns: Array) -> Array:
        return self(columns)
