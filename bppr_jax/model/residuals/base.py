"""What the sampler asks of a residual."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from bppr_jax.model.problem import Problem

# A chain's unknowns beyond its ridges and τ. A file keeps each under its name.
Latent = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Residual(ABC):
    """The residual is normal, with σ² times a covariance that may depend on a chain's `Latent`."""

    name: ClassVar[str]

    # y'y is inflated by this share, so that a noiseless response cannot drive σ into rounding.
    noise_floor: float = 1e-9

    def start(self, problem: Problem) -> Latent:
        """Host arrays for a chain that has not yet run."""
        return {}

    @abstractmethod
    def view(self, problem: Problem, latent: Latent) -> Problem:
        """The problem as the moves see it, with a white residual."""
