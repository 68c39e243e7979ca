"""The evidence, or marginal likelihood, of a kernel and τ, given the terms' columns B.

The intercept, β and σ² are integrated out. JAX can differentiate the evidence at the cost of one
matrix inverse, because the derivative through the Cholesky factorisation is written out here.

B holds the basis functions of the ridges and boxes that make up f, and its coefficients are β ~
N(0, τσ²I), where σ² is the noise variance. ρK is the GP's covariance matrix over σ².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import cholesky, solve_lower, solve_lower_transposed
from bppr_jax.model.numerics.inversion import invert

# About twice the machine epsilon.
RELATIVE_JITTER = 4e-16
# The noise floor beside a GP, which is the share of y's variance that is added to the errors' to
# keep σ above zero. With a lower one, ridges would chase errors of a ten-thousandth.
GP_NOISE_FLOOR = 1e-7


class KernelData(NamedTuple):
    """The rows on which a kernel is judged. y has covariance σ² (I + ρK + τBB').

    y, B and K belong to rows that have been multiplied by `sqrt_weights`.
    """

    x: Float[Array, "n p"]
    y: Float[Array, " n"]
    sqrt_weights: Float[Array, " n"]  # zero for a row that does not count
    columns: Float[Array, "n d"]  # B
    noise_floor: float  # added to the sum of squares for each row, to keep σ² above zero
    known_variance: Any = 0.0  # σ² if it is known, and otherwise 0

    @property
    def num_rows(self) -> Array:
        """Return the number of rows that count."""
        return jnp.sum(self.sqrt_weights > 0)

    def outer_product(self) -> Float[Array, "n n"]:
        """Return BB', with jitter in proportion to its trace.

        When τ is large, rounding error in τBB' can exceed the noise variance.
        """
        jitter = RELATIVE_JITTER * jnp.sum(self.columns**2)
        return self.columns @ self.columns.T + jitter * jnp.eye(len(self.columns))

    def first_rows(self, count: int) -> "KernelData":
        """Return the data of the first `count` rows."""
        return self._replace(
            x=self.x[:count],
            y=self.y[:count],
            sqrt_weights=self.sqrt_weights[:count],
            columns=self.columns[:count],
        )

    def keeping_terms(self, is_kept: Bool[Array, " slots"]) -> "KernelData":
        """Return the data with the columns of all other terms set to zero."""
        is_kept_column = jnp.repeat(is_kept, self.columns.shape[1] // len(is_kept))
        return self._replace(columns=self.columns * is_kept_column)

    def sums_of_squares_by_term(self, num_slots: int, tau: Array) -> Float[Array, " slots"]:
        """Return the sum of squares of each term's posterior mean, in the model without a GP."""
        factor = cholesky(self.columns.T @ self.columns + jnp.eye(self.columns.shape[1]) / tau)
        effects = solve_lower(factor, self.columns.T @ self.y[:, None])
        beta = solve_lower_transposed(factor, effects)[:, 0]
        values = jnp.sum((self.columns * beta).reshape(len(self.y), num_slots, -1), axis=2)
        return jnp.sum(values**2, axis=0)

    def noise_variance(self, sum_of_squares: Array) -> Array:
        """Return σ² if it is known, or else its estimate from a whitened sum of squares."""
        estimate = (sum_of_squares + self.noise_floor * self.num_rows) / (self.num_rows - 1)
        return jnp.where(self.known_variance > 0, self.known_variance, estimate)

    def log_fit(self, sum_of_squares: Array) -> Array:
        """Return the part of the log evidence that depends on the whitened sum of squares.

        The constants are chosen so that a known σ² and an equal estimate give the same value.
        """
        variance, freedom = self.noise_variance(sum_of_squares), self.num_rows - 1
        misfit = jnp.where(self.known_variance > 0, sum_of_squares / variance - freedom, 0.0)
        return -(freedom * jnp.log(variance) + misfit) / 2


def log_evidence(
    data: KernelData,
    outer_product: Float[Array, "n n"],
    kernel: Kernel,
    tau: Array,
    inverse_temperature: Array | None = None,
) -> Array:
    """Return the log evidence. `outer_product` is `data.outer_product()`.

    An inverse temperature applies to all but the penalty on the terms. That penalty is what τBB'
    adds to the log determinant, plus log 1'C⁻¹1 for the intercept, where C is the rows' covariance.
    Tempering takes a second factorisation, which JAX cannot differentiate.
    """
    covariance = kernel.covariance(data.x, data.sqrt_weights) + tau * outer_product
    sum_of_squares, log_penalty = _integrate_intercept(covariance, data.sqrt_weights, data.y)
    log_fit = data.log_fit(sum_of_squares)
    if inverse_temperature is None:
        return log_fit - log_penalty
    gp_log_det = ExactSolver.factorise(kernel, data.x, data.sqrt_weights).log_det()
    return log_fit - log_penalty + (inverse_temperature - 1) * (log_fit - gp_log_det / 2)


@jax.custom_vjp
def _integrate_intercept(covariance: Array, ones: Array, y: Array) -> tuple[Array, Array]:
    """Return y'Py and (log |C| + log 1'C⁻¹1) / 2, for a covariance C and an intercept's column.

    P is C⁻¹ with the intercept projected out. Only C may be differentiated.
    """
    factor = cholesky(covariance)
    whitened = solve_lower(factor, jnp.stack([ones, y], axis=1)).T
    results, _ = _regress_on_intercept(whitened, jnp.sum(jnp.log(jnp.diag(factor))))
    return results


def _regress_on_intercept(
    whitened: Float[Array, "2 n"], half_log_det: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return the results of `_integrate_intercept`, given the whitened intercept's column and y.

    The second value is the generalised least squares estimate of the intercept.
    """
    ones, y = whitened
    precision = ones @ ones
    estimate = ones @ y / precision
    residuals = y - estimate * ones
    return (residuals @ residuals, half_log_det + jnp.log(precision) / 2), estimate


def _results_and_intermediates(covariance: Array, ones: Array, y: Array) -> tuple[Any, Any]:
    """Return the results of `_integrate_intercept`, and what their derivatives need."""
    inverse, half_log_det, whitened, (solved_ones, solved_y) = invert(
        covariance, jnp.stack([ones, y])
    )
    results, estimate = _regress_on_intercept(whitened, half_log_det)
    intercept, alpha = solved_ones / jnp.linalg.norm(whitened[0]), solved_y - estimate * solved_ones
    return results, (inverse, *lax.optimization_barrier((intercept, alpha)))


def _derivatives(intermediates: Any, weights: tuple[Array, Array]) -> tuple[Array, None, None]:
    """Return a weighted sum of the two results' derivatives in C.

    With α = Py, they are -αα' and P / 2 (Rasmussen and Williams, 2006, equation 5.9).
    """
    (inverse, intercept, alpha), (squares_weight, penalty_weight) = intermediates, weights
    precision = inverse - jnp.outer(intercept, intercept)
    return penalty_weight * precision / 2 - squares_weight * jnp.outer(alpha, alpha), None, None


_integrate_intercept.defvjp(_results_and_intermediates, _derivatives)


def log_evidence_without_gp(data: KernelData, taus: Float[Array, " m"]) -> Float[Array, " m"]:
    """Return the log evidence at each τ when ρ is zero, from one eigendecomposition of B'B."""
    total_weight = data.sqrt_weights @ data.sqrt_weights
    centred = jnp.column_stack([data.columns, data.y])
    centred -= data.sqrt_weights[:, None] * (data.sqrt_weights @ centred) / total_weight
    columns, y = centred[:, :-1], centred[:, -1]
    eigenvalues, eigenvectors = jnp.linalg.eigh(columns.T @ columns)
    variances = 1 + taus[:, None] * jnp.maximum(eigenvalues, 0)
    explained = taus * jnp.sum((y @ columns @ eigenvectors) ** 2 / variances, axis=1)
    log_det = jnp.sum(jnp.log(variances), axis=1) + jnp.log(total_weight)
    return data.log_fit(jnp.maximum(y @ y - explained, 0)) - log_det / 2
