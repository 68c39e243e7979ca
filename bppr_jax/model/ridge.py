"""The parameters of a ridge, and their prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.model.numerics.lockstep import entry, total
from bppr_jax.model.problem import Problem


class Ridge(NamedTuple):
    """One ridge, φ in the paper, or a padded array of them.

    All but the inputs are uniform a priori, so only the inputs enter a prior ratio.
    """

    size: Int[Array, "*slots"]  # a; zero marks a free slot
    inputs: Int[Array, "*slots A"]  # J, in the first `size` places
    direction: Float[Array, "*slots A"]  # θ on those inputs; zero in the other places
    position: Float[Array, "*slots"]  # (t₀ - L) / (U - L)
    scale: Float[Array, "*slots"]  # from 0 to 1; see ridge_priors/shrinkage.py
    roughness: Float[Array, "*slots"]  # likewise; Zellner–Siow ignores both
    box: Int[Array, "*slots"]  # 1 for a box, whose fields mean what boxes.py says

    @property
    def active(self) -> Bool[Array, "*slots"]:
        return self.size > 0

    @property
    def used(self) -> Bool[Array, "*slots A"]:
        """Which places of `inputs` and `direction` count."""
        return jnp.arange(self.inputs.shape[-1]) < self.size[..., None]


def log_prior_inputs(problem: Problem, ridge: Ridge) -> Float[Array, ""]:
    """log π(a) π(J | a)."""
    weights = jnp.where(ridge.used, entry(problem.input_weights, ridge.inputs), 1.0)
    log_set = total(jnp.log(weights)) - entry(problem.log_set_norm, ridge.size)
    return jnp.log(entry(problem.size_prior, ridge.size)) + log_set
