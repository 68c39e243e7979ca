"""The probit model of Albert and Chib (1993): z = f + standard normal noise, and y is z > 0.

f is an intercept plus basis functions with coefficients β. A `Problem` holds the data and the
prior, and its target is the response that f is fitted to.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from bppr_jax.model.noise.base import CurrentFit, NamedArrays, RowGuesses, StoredArray
from bppr_jax.model.noise.latent import LatentResponse
from bppr_jax.model.numerics.variates import (
    UNIFORMS_PER_GAMMA,
    gamma,
    gamma_randoms,
    normals,
    uniforms,
)
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Binary


@dataclass(frozen=True, kw_only=True)
class Probit(LatentResponse):
    """The noise of a binary y. Its unknown is the latent response z, whose sign is the class."""

    name = "probit"
    likelihood = "bernoulli"
    response = Binary()
    known_variance = 1.0
    is_binary = True
    stored_unknowns: ClassVar[Mapping[str, StoredArray]] = {
        "latent_response": StoredArray("padded_row", "probit's latent response, in shuffled order"),
    }

    # Each of z and β moves slowly given the other, so an update alternates them this often.
    cycles: int = 8

    def initial_unknowns(self, problem: Problem, guesses: RowGuesses) -> NamedArrays:
        """Start from the target, which is -1 or 1."""
        return {"latent_response": np.array(problem.data.target)}

    def row_order(self, design: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Sort the rows, so that a row with a count gives the same fit as copies of it would."""
        return np.lexsort([*targets.T, *design.T])

    def condition(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        return problem.with_data(target=unknowns["latent_response"])

    def update(
        self, problem: Problem, unknowns: NamedArrays, fit: CurrentFit, key: Array
    ) -> NamedArrays:
        """Alternate between rescaling z with β integrated out, drawing β, and drawing z.

        The rescaling is the parameter expansion of Liu and Wu (1999).
        """
        signs, num_rows = jnp.sign(unknowns["latent_response"]), problem.whitened.total_precision
        counts = UNIFORMS_PER_GAMMA, len(signs), 1, len(fit.sqrt_covariance)

        def cycle(number: Array, z: Array) -> Array:
            randoms = uniforms(jax.random.fold_in(key, number), sum(counts))
            for_scale, for_z, for_intercept, for_beta = jnp.split(randoms, np.cumsum(counts[:-1]))
            mean, effects = jnp.sum(z) / num_rows, fit.columns @ z @ fit.sqrt_covariance
            sum_of_squares = z @ z - num_rows * mean**2 - effects @ effects
            scale = jnp.sqrt(2 * gamma(num_rows / 2, gamma_randoms(for_scale)) / sum_of_squares)
            beta = fit.sqrt_covariance @ (scale * effects + normals(for_beta))
            intercept = scale * mean + normals(for_intercept) / jnp.sqrt(num_rows)
            f = beta @ fit.columns + intercept
            return signs * self.positive_normal(signs * f, for_z)

        z = lax.fori_loop(0, self.cycles, cycle, unknowns["latent_response"])
        return {"latent_response": z}

    def positive_normal(self, mean: Array, uniform: Array) -> Array:
        """Draw from N(mean, 1) truncated to positive values, by inverting its distribution."""
        return jnp.maximum(mean - ndtri(jnp.maximum(uniform * ndtr(mean), 1e-300)), 1e-12)

    def log_density(self, parameters: NamedArrays, y: Any, f: Any, scale: Any) -> np.ndarray:
        """Return the log probability of the class y, which is -1 or 1."""
        from scipy.special import log_ndtr

        return log_ndtr(y * f / scale)
