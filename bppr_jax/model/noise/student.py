"""Student's t noise, as a mixture: a row's precision is λ / σ², with λ ~ Gamma(ν/2, ν/2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.noise.base import Fitted, Named, Sampled
from bppr_jax.model.numerics.variates import GAMMA_UNIFORMS, gamma, gamma_noise, uniforms
from bppr_jax.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Student(Sampled):
    name = "student"
    scalars = ("nu",)
    rejects_rows = True

    # The gamma prior of Juárez and Steel (2010) on ν, cut off where the variance ceases
    # to exist. A smaller ν would resist outliers no better, and waste the other rows.
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    least_nu: float = 2.0
    steps: int = 8  # of Metropolis's, in each update

    def start(self, problem: Problem) -> Named:
        return {"student_nu": np.full((), 4.0), "student_precisions": np.array(problem.trust)}

    def carried(self, problem: Problem, latent: Named, moved: Callable[..., Any]) -> Named:
        return self.start(problem) | {"student_nu": latent["student_nu"]}

    def given(self, problem: Problem, latent: Named) -> Problem:
        return problem._replace(root=problem.root * jnp.sqrt(latent["student_precisions"]))

    def update(self, problem: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        """ν with the precisions integrated out, and then the precisions."""
        squares = fitted.errors**2 / latent["student_precisions"]
        random = uniforms(key, 3 * self.steps + GAMMA_UNIFORMS * len(squares))

        def walk(carry: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, None]:
            nu = carry[0] * step[0]
            value = self.log_posterior(nu, squares, problem.num_rows)
            accepted = (step[1] < value - carry[1]) & (nu > self.least_nu)
            return (jnp.where(accepted, nu, carry[0]), jnp.where(accepted, value, carry[1])), None

        size, side, chance = random[: 3 * self.steps].reshape(3, -1)
        # The first turn stays where it is, and only finds the density there.
        factors = jnp.exp(jnp.exp(-3 * size) * (4 * side - 2)).at[0].set(1.0)
        start = latent["student_nu"], jnp.array(-jnp.inf)
        (nu, _), _ = lax.scan(walk, start, (factors, jnp.log(chance)))
        noise = gamma_noise(random[3 * self.steps :].reshape(len(squares), -1))
        precisions = gamma((nu + 1) / 2, noise) / ((nu + squares) / 2)
        return {"student_nu": nu, "student_precisions": precisions}

    def log_posterior(self, nu: Array, squares: Array, num_rows: Array) -> Array:
        """Of log ν, given the squared errors over σ²."""
        norm = lax.lgamma((nu + 1) / 2) - lax.lgamma(nu / 2) - jnp.log(nu) / 2
        prior = self.nu_shape * jnp.log(nu) - self.nu_rate * nu
        return prior + num_rows * norm - (nu + 1) / 2 * jnp.sum(jnp.log1p(squares / nu))

    def parameters(self, problem: Problem, latent: Named) -> Named:
        return {"nu": latent["student_nu"]}

    def quantiles(self, parameters: Named, probabilities: np.ndarray) -> np.ndarray:
        from scipy.special import stdtrit

        return stdtrit(parameters["nu"][:, None], probabilities)

    def variates(self, parameters: Named, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.standard_t(parameters["nu"][:, None, None], shape)

    def log_density(self, parameters: Named, y: Any, f: Any, scale: Any) -> np.ndarray:
        from scipy.special import betaln

        nu = parameters["nu"][:, None]
        norm = betaln(nu / 2, 0.5) + np.log(np.sqrt(nu) * scale)
        return -(nu + 1) / 2 * np.log1p(((y - f) / scale) ** 2 / nu) - norm

    def log_blurred_density(self, parameters: Named, y: Any, f: Any, scale: Any, blur: Any) -> Any:
        """By the trapezoid rule in log λ."""
        from scipy.special import gammaln

        errors, half, spacing = y - f, parameters["nu"][:, None] / 2, 0.2
        least = -np.log1p(np.max((errors / scale) ** 2)) - 12
        total = np.full(errors.shape, -np.inf)
        for log in np.arange(4, least, -spacing):
            variance = scale**2 * np.exp(-log) + blur**2
            normal = -(errors**2 / variance + np.log(2 * np.pi * variance)) / 2
            total = np.logaddexp(total, normal + half * (log - np.exp(log)))
        return total + np.log(spacing) + half * np.log(half) - gammaln(half)
