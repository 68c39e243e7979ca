"""Maximising the log evidence plus the log prior of a kernel and τ, from a grid of starts.

The evidence is the marginal likelihood of a model with a GP and with terms, such as ridge
functions, whose basis functions are `data.columns`. τ is the prior variance of their coefficients
over the noise variance σ². The kernel has a Gaussian and two Matérn components. A gain is a rise in
the objective, and `probes` are random vectors that estimate the traces in its gradient.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from bppr_jax.model.gp.evidence import KernelData, evidence, gradient_and_information
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import cholesky, solve_lower, solve_lower_transposed

# No step changes the log of a parameter by more than this.
MAX_CHANGE = 2.5
# The grid of starts: overall inverse length scales, and variances of the Gaussian component.
START_SCALES, START_VARIANCES = (0.3, 1, 3, 9), (1, 1e2, 1e4, 1e6)


class Parameters(NamedTuple):
    """The parameters of a kernel, and τ. The optimiser keeps their logs in one vector, a point."""

    inverse_length_scales: Float[Array, " p"]
    roughness: Float[Array, ""]
    variances: Float[Array, " 3"]
    tau: Float[Array, ""]

    @classmethod
    def from_vector(cls, vector: Array) -> "Parameters":
        """Name the entries of a vector, which holds either the parameters or their logs."""
        scales, roughness, variances, tau = jnp.split(vector, len(vector) - np.array([5, 4, 1]))
        return cls(scales, roughness[0], variances, tau[0])


class Objective(NamedTuple):
    """The data, the prior and the bounds of an optimisation."""

    data: KernelData
    included: Bool[Array, " p"]  # the inputs that the kernel depends on
    prior: Callable[[Array, Array], Array]  # the log density, given `included` and a point
    lower_bounds: Array
    upper_bounds: Array

    def log_prior(self, point: Array) -> Array:
        """Return the log prior density, which is a sum of a concave function of each coordinate."""
        return self.prior(self.included, point)

    def kernel_and_tau(self, point: Array) -> tuple[Kernel, Array]:
        """Return what a point stands for."""
        values = Parameters.from_vector(jnp.exp(point))
        scales = values.inverse_length_scales * self.included
        return Kernel(scales, values.roughness, values.variances), values.tau

    def clip(self, point: Array) -> Array:
        """Return the nearest point within the bounds."""
        return jnp.clip(point, self.lower_bounds, self.upper_bounds)

    def keeping_terms(self, is_kept: Bool[Array, " slots"]) -> "Objective":
        """Return the objective with the columns of all other terms set to zero."""
        columns = self.data.columns
        columns *= jnp.repeat(is_kept, columns.shape[1] // len(is_kept))
        return self._replace(data=self.data._replace(columns=columns))


class Evaluation(NamedTuple):
    """A point, with the objective's value and derivatives there."""

    point: Array
    value: Array
    gradient: Array
    information: Array  # stands in for minus the Hessian


class _Iteration(NamedTuple):
    """The state of the optimiser's loop."""

    number: Any
    best: Evaluation
    next_point: Array
    predicted_gain: Any  # of the step to `next_point`
    damping: Any


def best_start(objective: Objective, log_tau: Array) -> Array:
    """Return the best point of a grid. From a single start, oscillations can pass for noise."""
    # The grid holds ratios to σ², so it is scored with σ² estimated even if that is known.
    known_variance = objective.data.known_variance
    data = objective.data._replace(known_variance=0.0)
    outer_product = data.columns @ data.columns.T
    log_scale, log_variance = np.log(list(itertools.product(START_SCALES, START_VARIANCES))).T
    log_scale = log_scale - jnp.log(jnp.maximum(jnp.sum(objective.included), 1)) / 2
    columns = [
        log_scale[:, None] + jnp.zeros(len(objective.included)),
        np.full(len(log_variance), 0.5),  # the log roughness
        log_variance[:, None] - [0, 5, 3],  # the two Matérn components start smaller
        log_variance / 2 + log_tau,
    ]
    points = objective.clip(jnp.column_stack(columns))

    def value_and_noise_variance(point: Array) -> tuple[Array, Array]:
        kernel, tau = objective.kernel_and_tau(point)
        result = evidence(data, kernel, tau * outer_product)
        return result.log_evidence + objective.log_prior(point), result.noise_variance

    values, noise_variances = lax.map(value_and_noise_variance, points)
    best = jnp.nanargmax(values)
    # Convert the three variances and τ from ratios to the estimate into ratios to a known σ².
    shift = jnp.where(known_variance > 0, jnp.log(noise_variances[best] / known_variance), 0.0)
    return objective.clip(points[best].at[-4:].add(shift))


def optimise(
    objective: Objective,
    start: Array,
    probes: Float[Array, "n j"],
    max_steps: Array,
    tolerance: float,
) -> Evaluation:
    """Take Levenberg–Marquardt steps, until the gain that one predicts is below `tolerance`."""
    data = objective.data
    outer_product = data.columns @ data.columns.T

    def value_and_gradient(point: Array) -> Evaluation:
        kernel, tau = objective.kernel_and_tau(point)
        result = evidence(data, kernel, tau * outer_product)
        gradient, information = gradient_and_information(data, kernel, tau, result, probes)
        # The prior's Hessian is diagonal, so its product with a vector of ones is that diagonal.
        prior_gradient, prior_curvature = jax.jvp(
            jax.grad(objective.log_prior), (point,), (jnp.ones_like(point),)
        )
        value = result.log_evidence + objective.log_prior(point)
        information -= jnp.diag(prior_curvature)
        return Evaluation(point, value, gradient + prior_gradient, information)

    def newton_step(best: Evaluation, damping: Array) -> tuple[Array, Array]:
        """Return the next point and its predicted gain. A coordinate at its bound stays there."""
        can_rise, can_fall = (
            best.point < objective.upper_bounds,
            best.point > objective.lower_bounds,
        )
        is_free = jnp.where(best.gradient > 0, can_rise, can_fall)
        system = best.information * is_free * is_free[:, None] + damping * jnp.eye(len(is_free))
        factor, gradient = cholesky(system), (best.gradient * is_free)[:, None]
        change = solve_lower_transposed(factor, solve_lower(factor, gradient))[:, 0]
        predicted_gain = change @ best.gradient / 2
        change /= jnp.maximum(jnp.max(jnp.abs(change)) / MAX_CHANGE, 1)
        return objective.clip(best.point + change), predicted_gain

    def iterate(old: _Iteration) -> _Iteration:
        tried = value_and_gradient(old.next_point)
        # A failed factorisation gives NaN, which is never better.
        is_better = tried.value > old.best.value
        best = jax.tree.map(lambda new, kept: jnp.where(is_better, new, kept), tried, old.best)
        damping = jnp.where(is_better, jnp.maximum(old.damping / 3, 0.05), 6 * old.damping + 1)
        return _Iteration(old.number + 1, best, *newton_step(best, damping), damping)

    def should_go_on(iteration: _Iteration) -> Array:
        return (iteration.number <= max_steps) & (iteration.predicted_gain > tolerance)

    unevaluated = Evaluation(start, jnp.array(-jnp.inf), jnp.zeros_like(start), jnp.eye(len(start)))
    first = _Iteration(0, unevaluated, start, predicted_gain=jnp.inf, damping=3.0)
    return lax.while_loop(should_go_on, iterate, first).best
