"""Normal noise whose log variance is log σ² + g(x), where g is a small sum of sigmoid ridges.

g has mean zero on the training rows. A sigmoid is bounded, so the noise cannot explode beyond the
data. Every unknown is standard normal a priori. It enters g through a heavy-tailed transform, so
that most of the ridges are small and depend mainly on one or two inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.noise.base import (
    ColumnTransfer,
    CurrentFit,
    NamedArrays,
    Noise,
    RowGuesses,
    StoredArray,
)
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Data, Problem

# A ridge's unknowns are its height, its location and its steepness, and then one for each input.
NUM_SHAPE_UNKNOWNS = 3


class _Proposal(NamedTuple):
    """One step, which proposes `retained * unknowns + innovation` for one of the ridges."""

    ridge: Array
    retained: Array
    innovation: Array
    log_uniform: Array  # decides whether the proposal is accepted


@dataclass(frozen=True, kw_only=True)
class Heteroscedastic(Noise):
    """Noise whose variance depends on x. Its unknowns are a matrix, with a row for each ridge."""

    name = "heteroscedastic"
    likelihood = "heteroscedastic"
    stored_unknowns: ClassVar[Mapping[str, StoredArray]] = {
        "variance_ridges": StoredArray("sigmoid unknown", "the sigmoid ridges of the log variance"),
    }
    stored_parameters: ClassVar[Mapping[str, StoredArray]] = {
        "variance_center": StoredArray("", "mean of the sigmoid ridges in training"),
        "variance_ridges": StoredArray("sigmoid unknown", "the sigmoid ridges"),
    }

    num_ridges: int = 6
    height: float = 0.25  # a ridge's height is this times the cube of its unknown
    log_steepness: tuple[float, float] = (0.0, 0.8)  # its prior mean and sd
    sparsity: float = 3.0  # an input's weight is the sinh of this times its unknown
    max_log_ratio: float = 10.0  # g is clipped to plus or minus this
    steps: int = 120  # the number of Metropolis steps in each update

    def for_gp(self) -> "Heteroscedastic":
        return replace(self, steps=4 * self.steps)

    def initial_unknowns(self, problem: Problem, guesses: RowGuesses) -> NamedArrays:
        num_unknowns = NUM_SHAPE_UNKNOWNS + len(problem.data.x)
        return {"variance_ridges": np.zeros((self.num_ridges, num_unknowns))}

    def transferred_unknowns(self, old: NamedArrays, transfer: ColumnTransfer) -> NamedArrays:
        """Return the ridges on the design columns that there are after rows have been added."""
        shapes, slopes = np.split(old["variance_ridges"], [NUM_SHAPE_UNKNOWNS], axis=1)
        return {"variance_ridges": np.hstack([shapes, transfer(slopes)])}

    def ridge_values(
        self, ridges: Float[Any, "*ridges k"], x: Float[Any, "p n"], xp: Any
    ) -> Float[Any, "*ridges n"]:
        """Evaluate sigmoid ridges, given their unknowns, with the array library `xp`."""
        ridges = xp.asarray(ridges)
        height, location, steepness = (ridges[..., i, None] for i in range(NUM_SHAPE_UNKNOWNS))
        inputs = slice(NUM_SHAPE_UNKNOWNS, NUM_SHAPE_UNKNOWNS + x.shape[0])
        weights = xp.sinh(self.sparsity * ridges[..., inputs])
        squared_norm = xp.sum(weights**2, axis=-1, keepdims=True)
        projections = weights / xp.sqrt(xp.where(squared_norm > 0, squared_norm, 1.0)) @ x
        steepness = xp.exp(self.log_steepness[0] + self.log_steepness[1] * steepness)
        return self.height * height**3 * xp.tanh(steepness * (projections - location))

    def log_variance_ratios(self, data: Data, ridge_sum: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return g on the training rows, by centring and clipping the sum of the ridges."""
        centred = ridge_sum - jnp.sum(ridge_sum * data.row_mask) / data.num_rows
        return jnp.clip(centred, -self.max_log_ratio, self.max_log_ratio) * data.row_mask

    def log_likelihood(self, g: Array, squares: Array) -> Array:
        """Return the log likelihood of g, given the squared residuals over σ²."""
        return -jnp.sum(g + squares * jnp.exp(-g)) / 2

    def condition(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        """Return the data and the prior, with each row's weight multiplied by exp(-g)."""
        data = problem.data
        ridge_sum = self.ridge_values(unknowns["variance_ridges"], data.x, jnp).sum(axis=0)
        g = self.log_variance_ratios(data, ridge_sum)
        return problem.with_data(sqrt_weights=data.sqrt_weights * jnp.exp(-g / 2))

    def update(
        self, problem: Problem, unknowns: NamedArrays, fit: CurrentFit, key: Array
    ) -> NamedArrays:
        """Take preconditioned Crank–Nicolson steps on one ridge after another.

        Such a proposal leaves the normal prior invariant, so only the likelihood enters the ratio.
        """
        data, ridges = problem.data, unknowns["variance_ridges"]
        values = self.ridge_values(ridges, data.x, jnp)
        g = self.log_variance_ratios(data, values.sum(axis=0))
        # The residuals were whitened with the present g, which is undone here.
        squares = fit.residuals**2 * jnp.exp(g)

        def step(current: tuple[Array, ...], proposal: _Proposal) -> tuple[Any, None]:
            ridges, values, log_likelihood = current
            new_ridge = proposal.retained * ridges[proposal.ridge] + proposal.innovation
            new_values = self.ridge_values(new_ridge, data.x, jnp)
            new_sum = values.sum(axis=0) - values[proposal.ridge] + new_values
            new_g = self.log_variance_ratios(data, new_sum)
            new_log_likelihood = self.log_likelihood(new_g, squares)
            accepted = proposal.log_uniform < new_log_likelihood - log_likelihood
            replaced = (accepted & (jnp.arange(self.num_ridges) == proposal.ridge))[:, None]
            ridges = jnp.where(replaced, new_ridge, ridges)
            values = jnp.where(replaced, new_values, values)
            return (ridges, values, jnp.where(accepted, new_log_likelihood, log_likelihood)), None

        start = ridges, values, self.log_likelihood(g, squares)
        (ridges, _, _), _ = lax.scan(step, start, self._proposals(problem, key))
        return {"variance_ridges": ridges}

    def _proposals(self, problem: Problem, key: Array) -> _Proposal:
        """Draw the proposals of all the steps. Each changes a random subset of the unknowns."""
        allowed = problem.prior.allowed_inputs
        num_unknowns = NUM_SHAPE_UNKNOWNS + len(allowed)
        randoms = uniforms(key, self.steps * (4 + 2 * num_unknowns)).reshape(self.steps, -1)
        for_subset, for_size, for_redraw, for_acceptance, for_inputs, for_innovation = jnp.split(
            randoms, [1, 2, 3, 4, 4 + num_unknowns], axis=1
        )
        index = np.arange(num_unknowns)
        is_height, is_input = index == 0, index >= NUM_SHAPE_UNKNOWNS
        is_one_of_a_few_inputs = is_input & (for_inputs * jnp.sum(allowed) < 1.5)
        # Each subset has a cumulative probability. The remaining steps change every unknown.
        subsets = [is_height, ~is_height & ~is_input, is_one_of_a_few_inputs, is_input]
        changed = jnp.select([for_subset < edge for edge in (0.25, 0.45, 0.7, 0.8)], subsets, True)
        changed &= jnp.concatenate([jnp.ones(NUM_SHAPE_UNKNOWNS, bool), allowed])
        # A fifth of the steps draw afresh from the prior, and the rest have log-uniform sizes.
        step_size = changed * jnp.where(for_redraw < 0.2, 1.0, jnp.exp(-4 * for_size))
        return _Proposal(
            ridge=jnp.arange(self.steps) % self.num_ridges,
            retained=jnp.sqrt(1 - step_size**2),
            innovation=step_size * normals(for_innovation),
            log_uniform=jnp.log(for_acceptance[:, 0]),
        )

    def draw_parameters(self, problem: Problem, unknowns: NamedArrays) -> NamedArrays:
        """Return what a posterior draw keeps: the ridges, and their sum's mean over the rows."""
        data, ridges = problem.data, unknowns["variance_ridges"]
        center = jnp.sum(self.ridge_values(ridges, data.x, jnp) * data.row_mask) / data.num_rows
        return {"variance_center": center, "variance_ridges": ridges}

    def scales(self, parameters: NamedArrays, design: Any, xp: Any = np) -> Any:
        """Return exp(g / 2), the noise's sd over σ, for each draw and each row of the design."""
        by_ridge = parameters["variance_ridges"].swapaxes(0, 1)
        ridge_sum = sum(self.ridge_values(draws, design.T, xp) for draws in by_ridge)
        g = ridge_sum - parameters["variance_center"][:, None]
        return xp.exp(xp.clip(g, -self.max_log_ratio, self.max_log_ratio) / 2)
