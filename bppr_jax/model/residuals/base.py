"""What the sampler asks of a residual."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.problem import Problem

# A chain's unknowns beyond its ridges and τ. A file keeps each under its name.
Latent = dict[str, Any]


class Ridges(NamedTuple):
    """A chain's ridges, as a residual that is fitted to them sees them."""

    columns: Float[Array, "n d"]  # B, not whitened, whose coefficients are N(0, τσ²)
    sizes: Int[Array, " slots"]  # the number of inputs in each; zero marks a free slot
    tau: Array
    max_tau: Array


@dataclass(frozen=True, kw_only=True)
class Residual(ABC):
    """The residual is normal, with σ² times a covariance that may depend on a chain's `Latent`."""

    name: ClassVar[str]
    refitted: ClassVar[bool] = False  # whether warm-up calls `refit` between chunks

    # y'y is inflated by this share, so that a noiseless response cannot drive σ into rounding.
    noise_floor: float = 1e-9

    def start(self, problem: Problem) -> Latent:
        """Host arrays for a chain that has not yet run."""
        return {}

    def improving(self, latent: Latent) -> bool:
        """Whether its refits show that warm-up should go on."""
        return False

    def working_size(self, rows: int, inputs: int) -> int:
        """About how many numbers a lane holds for it at once."""
        return 0

    @abstractmethod
    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        """The problem as the moves see it, with a white residual.

        Under `vmap`, `may_skip` is false: a branch would then cost more than the work it skips.
        """

    def refit(
        self, problem: Problem, latent: Latent, ridges: Ridges, key: Array
    ) -> tuple[Latent, Ridges]:
        """The `Latent` that suits these ridges, and their sizes and τ to go with it."""
        return latent, ridges
