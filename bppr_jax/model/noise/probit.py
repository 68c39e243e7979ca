"""The latent response of Albert and Chib (1993): z = f + standard normal noise, and y is z > 0."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from bppr_jax.model.noise.base import Fitted, Named
from bppr_jax.model.noise.latent import Latent
from bppr_jax.model.numerics.variates import GAMMA_UNIFORMS, gamma, gamma_noise, normals, uniforms
from bppr_jax.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Probit(Latent):
    name = "probit"
    variable = "latent_response"
    known_variance = 1.0
    shows_steps = False

    # z and β move slowly, each given the other, so a sweep alternates them this often.
    cycles: int = 8

    def start(self, problem: Problem) -> Named:
        """The target is ±1. From here on the sign of z holds the class."""
        return {"latent_response": np.array(problem.target)}

    def row_order(self, design: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """By content, so that a row with a count gives the very fit of its copies, anywhere."""
        return np.lexsort([*scores.T, *design.T])

    def given(self, problem: Problem, latent: Named) -> Problem:
        return problem._replace(target=latent["latent_response"])

    def update(self, problem: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        """Each cycle draws z's scale with β integrated out (Liu and Wu, 1999), then β, then z."""
        rows, count, side = problem.rows, problem.mass, jnp.sign(latent["latent_response"])
        ends = np.cumsum([GAMMA_UNIFORMS, len(rows)])

        def cycle(number: Array, z: Array) -> Array:
            random = uniforms(jax.random.fold_in(key, number), ends[-1] + 1 + len(fitted.root))
            for_scale, for_rows, for_beta = jnp.split(random, ends)
            mean, explained = jnp.sum(z) / count, fitted.columns @ z @ fitted.root
            squares = z @ z - count * mean**2 - explained @ explained
            scale = jnp.sqrt(2 * gamma(count / 2, gamma_noise(for_scale)) / squares)
            normal = normals(for_beta)
            f = fitted.root @ (scale * explained + normal[1:]) @ fitted.columns
            margin = side * (f + scale * mean + normal[0] / jnp.sqrt(count))
            return side * self.positive_normal(margin, for_rows)

        return {"latent_response": lax.fori_loop(0, self.cycles, cycle, latent["latent_response"])}

    def positive_normal(self, mean: Array, uniform: Array) -> Array:
        """N(mean, 1), given that it is above zero."""
        return jnp.maximum(mean - ndtri(jnp.maximum(uniform * ndtr(mean), 1e-300)), 1e-12)

    def log_density(self, parameters: Named, y: Any, f: Any, scale: Any) -> np.ndarray:
        from scipy.special import log_ndtr

        return log_ndtr(y * f / scale)
