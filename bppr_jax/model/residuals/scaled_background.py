"""A background behind noise whose precisions are sampled: Student's t, or a changing variance.

The precisions are updated given a draw of the noise itself. The covariance has then to be
factorised again, so that happens only every few sweeps, and only on short tables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.model.numerics.dense import cholesky
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem
from bppr_jax.model.residuals.background import Background
from bppr_jax.model.residuals.base import Fitted, Latent, Residual, Ridges
from bppr_jax.model.residuals.scaled import Scaled
from bppr_jax.model.whitening import Diagonal


@dataclass(frozen=True, kw_only=True)
class ScaledBackground(Background):
    name = "scaled_background"
    sampled = True

    noise: Scaled
    sweeps_between: int  # two updates of the noise
    # This share of its trace is added to ρK, which rounding could leave indefinite.
    jitter: float = 1e-15

    @property
    def period(self) -> int:
        return self.sweeps_between

    @property
    def law(self) -> Residual:
        return self.noise

    def start(self, problem: Problem) -> Latent:
        return super().start(problem) | self.noise.start(problem)

    def carried(self, problem: Problem, latent: Latent, moved: Callable[..., Any]) -> Latent:
        return super().carried(problem, latent, moved) | self.noise.carried(problem, latent, moved)

    def working_size(self, rows: int, inputs: int) -> int:
        return super().working_size(rows, inputs) + self.noise.working_size(rows, inputs)

    def weighed(self, problem: Problem, latent: Latent) -> Problem:
        root = problem.root * self.noise.factors(problem, latent)
        return problem._replace(root=root).seen_through(Diagonal(root), self.noise_floor)

    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        return super().view(self.weighed(problem, latent), latent, may_skip)

    def refit(
        self, problem: Problem, latent: Latent, ridges: Ridges, key: Array
    ) -> tuple[Latent, Ridges]:
        factors = self.noise.factors(problem, latent)
        weighed = ridges._replace(columns=ridges.columns * factors[:, None])
        fitted, weighed = super().refit(self.weighed(problem, latent), latent, weighed, key)
        return latent | fitted, weighed

    def update(self, problem: Problem, latent: Latent, fitted: Fitted, key: Array) -> Latent:
        keys, kernel = jax.random.split(key), self.kernel(latent)
        errors = self.draw_noise(problem, latent, fitted.errors, keys[0])
        new = self.noise.update(problem, latent, fitted._replace(errors=errors), keys[1])
        # Before there is a kernel, a feature that the ridges miss would pass for noise for ever.
        ready = jnp.any(kernel.rates > 0)
        return latent | {name: jnp.where(ready, new[name], latent[name]) for name in new}

    def draw_noise(self, problem: Problem, latent: Latent, errors: Array, key: Array) -> Array:
        """The noise over its sd, given the whitened sum of it and the background.

        A draw of both from the prior is corrected by its difference from that sum.
        """
        root, x, whitening = problem.root, problem.x.T, problem.whitening
        covariance = self.kernel(latent)(x, x) * root * root[:, None]
        covariance += (self.jitter * jnp.trace(covariance) + 1e-12) * jnp.eye(len(x))
        smooth, rough = normals(uniforms(key, 2 * len(x))).reshape(2, -1)
        sd = problem.rows / jnp.where(root > 0, root, 1.0)
        miss = errors - whitening(((cholesky(covariance) @ smooth + rough) * sd)[None])
        return problem.rows * rough + sd * whitening.transposed(miss)[0]

    def parameters(self, problem: Problem, latent: Latent) -> Array:
        """The noise's, and then the root of each row's precision."""
        return jnp.concatenate([self.noise.parameters(problem, latent), problem.root])
