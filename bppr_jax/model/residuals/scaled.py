"""Independent rows whose precisions are sampled."""

from abc import abstractmethod
from dataclasses import dataclass

from jax import Array
from jaxtyping import Float

from bppr_jax.model.problem import Problem
from bppr_jax.model.residuals.base import Latent, Residual
from bppr_jax.model.whitening import Diagonal


@dataclass(frozen=True, kw_only=True)
class Scaled(Residual):
    """Its `update` reads no more of a `Fitted` than the errors, so a background can stand on it."""

    sampled = True

    steps: int  # of Metropolis's, in each update

    @abstractmethod
    def factors(self, problem: Problem, latent: Latent) -> Float[Array, " n"]:
        """What it multiplies the root of each row's weight by."""

    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        root = problem.root * self.factors(problem, latent)
        return problem.seen_through(Diagonal(root), self.noise_floor)
