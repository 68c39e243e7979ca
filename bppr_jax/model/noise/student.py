"""Student's t noise, as a scale mixture: a row's precision is λ / σ², with λ ~ Gamma(ν/2, ν/2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.noise.base import (
    ColumnTransfer,
    CurrentFit,
    NamedArrays,
    Noise,
    RowGuesses,
    StoredArray,
)
from bppr_jax.model.numerics.variates import (
    UNIFORMS_PER_GAMMA,
    gamma,
    gamma_randoms,
    uniforms,
)
from bppr_jax.model.problem import Problem

INITIAL_NU = 4.0


@dataclass(frozen=True, kw_only=True)
class Student(Noise):
    """Student's t noise, whose unknowns are its degrees of freedom ν and each row's factor λ."""

    name = "student"
    likelihood = "student"
    scalars = ("nu",)
    discounts_outliers = True
    stored_unknowns: ClassVar[Mapping[str, StoredArray]] = {
        "student_nu": StoredArray("", "degrees of freedom"),
        "student_precisions": StoredArray("padded_row", "precision factors, in shuffled order"),
    }
    stored_parameters: ClassVar[Mapping[str, StoredArray]] = {
        "nu": StoredArray("", "degrees of freedom"),
    }

    # The gamma prior of Juárez and Steel (2010) on ν, truncated where the variance ceases to
    # exist. A smaller ν would resist outliers no better, and would make poor use of the other rows.
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    least_nu: float = 2.0
    steps: int = 8  # the number of Metropolis steps for ν in each update

    def for_gp(self) -> "Student":
        """Return the noise with more steps in an update, since updates are rarer beside a GP."""
        return replace(self, steps=4 * self.steps)

    def initial_unknowns(self, problem: Problem, guesses: RowGuesses) -> NamedArrays:
        return {
            "student_nu": np.full((), INITIAL_NU),
            "student_precisions": np.array(guesses.weights),
        }

    def transferred_unknowns(self, old: NamedArrays, transfer: ColumnTransfer) -> NamedArrays:
        """Return ν, which is all that a chain keeps when rows are added."""
        return {"student_nu": old["student_nu"]}

    def condition(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        """Return the data and the prior, with each row's weight multiplied by its λ."""
        factors = jnp.sqrt(unknowns["student_precisions"])
        return problem.with_data(sqrt_weights=problem.data.sqrt_weights * factors)

    def update(
        self, problem: Problem, unknowns: NamedArrays, fit: CurrentFit, key: Array
    ) -> NamedArrays:
        """Update ν with the precisions integrated out, and then draw the precisions given ν."""
        # The residuals were whitened with the present precisions, which is undone here.
        squares = fit.residuals**2 / unknowns["student_precisions"]
        randoms = uniforms(key, 3 * self.steps + UNIFORMS_PER_GAMMA * len(squares))
        for_nu, for_precisions = jnp.split(randoms, [3 * self.steps])
        nu = self._walk_nu(unknowns["student_nu"], squares, problem.data.num_rows, for_nu)
        unit_gammas = gamma((nu + 1) / 2, gamma_randoms(for_precisions.reshape(len(squares), -1)))
        return {"student_nu": nu, "student_precisions": unit_gammas / ((nu + squares) / 2)}

    def _walk_nu(self, nu: Array, squares: Array, num_rows: Array, randoms: Array) -> Array:
        """Return ν after random-walk Metropolis steps on log ν, whose sizes vary at random."""

        def step(current: tuple[Array, Array], proposal: tuple[Array, Array]) -> tuple[Any, None]:
            nu, log_density = current
            factor, log_uniform = proposal
            new_nu = nu * factor
            new_log_density = self.log_posterior(new_nu, squares, num_rows)
            accepted = (log_uniform < new_log_density - log_density) & (new_nu > self.least_nu)
            nu = jnp.where(accepted, new_nu, nu)
            return (nu, jnp.where(accepted, new_log_density, log_density)), None

        for_size, for_step, for_acceptance = randoms.reshape(3, -1)
        factors = jnp.exp(jnp.exp(-3 * for_size) * (4 * for_step - 2))
        # The first step stays where it is, and only evaluates the density there.
        proposals = factors.at[0].set(1.0), jnp.log(for_acceptance)
        (nu, _), _ = lax.scan(step, (nu, jnp.array(-jnp.inf)), proposals)
        return nu

    def log_posterior(self, nu: Array, squares: Array, num_rows: Array) -> Array:
        """Return the log posterior density of log ν, given the squared residuals over σ²."""
        log_constant = lax.lgamma((nu + 1) / 2) - lax.lgamma(nu / 2) - jnp.log(nu) / 2
        log_prior = self.nu_shape * jnp.log(nu) - self.nu_rate * nu
        return log_prior + num_rows * log_constant - (nu + 1) / 2 * jnp.sum(jnp.log1p(squares / nu))

    def draw_parameters(self, problem: Problem, unknowns: NamedArrays) -> NamedArrays:
        return {"nu": unknowns["student_nu"]}

    def quantiles(self, parameters: NamedArrays, probabilities: np.ndarray) -> np.ndarray:
        from scipy.special import stdtrit

        return stdtrit(parameters["nu"][:, None], probabilities)

    def variates(self, parameters: NamedArrays, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.standard_t(parameters["nu"][:, None, None], shape)

    def log_density(self, parameters: NamedArrays, y: Any, f: Any, scale: Any) -> np.ndarray:
        from scipy.special import betaln

        nu = parameters["nu"][:, None]
        log_constant = betaln(nu / 2, 0.5) + np.log(np.sqrt(nu) * scale)
        return -(nu + 1) / 2 * np.log1p(((y - f) / scale) ** 2 / nu) - log_constant

    def log_marginal_density(
        self, parameters: NamedArrays, y: Any, f: Any, scale: Any, f_sd: Any
    ) -> np.ndarray:
        """Integrate the normal density given λ over log λ, by the trapezoid rule."""
        from scipy.special import gammaln

        errors, half_nu, spacing = y - f, parameters["nu"][:, None] / 2, 0.2
        # The grid goes well below the precision that would explain the largest error.
        lowest = -np.log1p(np.max((errors / scale) ** 2)) - 12
        log_sum = np.full(errors.shape, -np.inf)
        for log_lambda in np.arange(4, lowest, -spacing):
            variance = scale**2 * np.exp(-log_lambda) + f_sd**2
            log_normal = -(errors**2 / variance + np.log(2 * np.pi * variance)) / 2
            log_gamma = half_nu * (log_lambda - np.exp(log_lambda))
            log_sum = np.logaddexp(log_sum, log_normal + log_gamma)
        return log_sum + np.log(spacing) + half_nu * np.log(half_nu) - gammaln(half_nu)
