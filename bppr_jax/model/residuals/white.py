"""Independent normal noise, whose variance is σ² over the row's weight."""

from dataclasses import dataclass

from bppr_jax.model.problem import Problem
from bppr_jax.model.residuals.base import Latent, Residual


@dataclass(frozen=True, kw_only=True)
class White(Residual):
    name = "white"

    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        return problem
