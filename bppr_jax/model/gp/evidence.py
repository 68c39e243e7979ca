"""The evidence, or marginal likelihood, of a kernel and τ, given the terms' columns B.

The intercept, β and σ² are integrated out. For optimising it, the curvature is the average
information of Gilmour, Thompson and Cullis (1995), and the traces in the gradient are estimated
from random probe vectors. Neither needs more than the one factorisation.

B holds the basis functions of the ridges and boxes that make up f, and its coefficients are β ~
N(0, τσ²I), where σ² is the noise variance. ρK is the GP's covariance matrix over σ².
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import cholesky, solve_lower, solve_lower_transposed

# This many rows of an n × n matrix stay in a CPU's cache.
STRIP_ROWS = 32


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

    def first_rows(self, count: int) -> "KernelData":
        """Return the data of the first `count` rows."""
        return self._replace(
            x=self.x[:count],
            y=self.y[:count],
            sqrt_weights=self.sqrt_weights[:count],
            columns=self.columns[:count],
        )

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


class Evidence(NamedTuple):
    """The log evidence, and the intermediate results that its derivatives need."""

    log_evidence: Array
    log_fit: Array  # the part of it that depends on y, without the determinants
    noise_variance: Array  # σ², or its estimate
    cholesky: Float[Array, "n n"]  # of the covariance
    intercept: Float[Array, "n 1"]  # its whitened column, scaled to unit length
    residuals: Float[Array, "n 1"]  # the whitened y, made orthogonal to that column


def evidence(data: KernelData, kernel: Kernel, term_covariance: Float[Array, "n n"]) -> Evidence:
    """Evaluate the evidence. `term_covariance` is τBB'."""
    solver = ExactSolver.factorise(kernel, data.x, data.sqrt_weights, term_covariance)
    whitened = solve_lower(solver.cholesky, jnp.stack([data.sqrt_weights, data.y], axis=1))
    intercept, y = jnp.split(whitened, 2, axis=1)
    intercept_norm = jnp.linalg.norm(intercept)
    intercept /= intercept_norm
    residuals = y - intercept * jnp.sum(intercept * y)
    sum_of_squares = jnp.sum(residuals**2)
    log_penalty = solver.log_det() / 2 + jnp.log(intercept_norm)
    log_fit = data.log_fit(sum_of_squares)
    variance = data.noise_variance(sum_of_squares)
    return Evidence(log_fit - log_penalty, log_fit, variance, solver.cholesky, intercept, residuals)


def tempered_log_evidence(
    data: KernelData,
    outer_product: Float[Array, "n n"],
    inverse_temperature: Array | None,
    kernel: Kernel,
    tau: Array,
) -> Array:
    """Return the log evidence, where all but the penalty on the terms is tempered.

    `outer_product` is BB'. Without an inverse temperature, a second factorisation is saved.

    The penalty is what the terms' τBB' adds to the log determinant, plus log 1'C⁻¹1 for the
    intercept, where C is the rows' covariance.
    """
    result = evidence(data, kernel, tau * outer_product)
    if inverse_temperature is None:
        return result.log_evidence
    gp_log_det = ExactSolver.factorise(kernel, data.x, data.sqrt_weights).log_det()
    return result.log_evidence + (inverse_temperature - 1) * (result.log_fit - gp_log_det / 2)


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


def gradient_and_information(
    data: KernelData, kernel: Kernel, tau: Array, result: Evidence, probes: Float[Array, "n j"]
) -> tuple[Array, Array]:
    """Return the log evidence's gradient and its average information matrix.

    The coordinates are the logs of the inverse length scales, of the kernel's roughness (the factor
    on those in its Matérn components), of its three components' variances, and of τ. The mean
    outer product of the columns of `probes` must be the identity, at least in expectation.

    Let D be the covariance's derivative in one coordinate, P its inverse with the intercept
    projected out, and α = Py / σ. The gradient is (α'Dα - tr PD) / 2.
    """

    def without_intercept(columns: Array) -> Array:
        return columns - result.intercept * (result.intercept.T @ columns)

    residuals = result.residuals / jnp.sqrt(result.noise_variance)
    sqrt_weights = data.sqrt_weights[:, None]
    probes = without_intercept(probes * (sqrt_weights > 0)) / jnp.sqrt(probes.shape[1])
    # The first column is α. The outer product of the others estimates P.
    solved = solve_lower_transposed(result.cholesky, jnp.hstack([residuals, probes]))
    weighted = sqrt_weights * solved
    d_alpha, traces = _kernel_derivatives(kernel, data.x, weighted[:, 0], weighted[:, 1:])
    # The derivative in log τ is τBB'.
    projections = data.columns.T @ solved
    d_alpha = jnp.column_stack([sqrt_weights * d_alpha, tau * data.columns @ projections[:, 0]])
    traces = jnp.append(traces, tau * jnp.sum(projections[:, 1:] ** 2))

    whitened = without_intercept(solve_lower(result.cholesky, d_alpha))
    quadratic_forms = residuals[:, 0] @ whitened
    # If σ² is estimated too, it takes up part of the information.
    lost_to_variance = jnp.outer(quadratic_forms, quadratic_forms) / (data.num_rows - 1)
    information = whitened.T @ whitened - lost_to_variance * (data.known_variance == 0)
    return (quadratic_forms - traces) / 2, information / 2


def _kernel_derivatives(
    kernel: Kernel, x: Array, alpha: Array, probes: Array
) -> tuple[Array, Array]:
    """Return D @ alpha and tr(probes' D probes), for each of the kernel's derivatives D.

    No D is ever formed whole. With z the scaled inputs, the derivative in the log of input i's
    inverse length scale is slope * (zᵢ - zᵢ')², and expanding the square leaves matrix products.
    The slope is twice the kernel's derivative in the squared distance d. The Gaussian component,
    which comes first, is proportional to exp(-d/2), and so adds minus itself to the slope.
    """
    z, num_inputs = kernel.scaled(x), x.shape[1]
    alpha_times_powers = alpha[:, None] * jnp.hstack([z, z**2, jnp.ones((len(z), 1))])

    def for_strip(strip: tuple[Array, Array]) -> tuple[Array, Array]:
        strip_x, strip_probes = strip
        strip_z, precision = kernel.scaled(strip_x), strip_probes @ probes.T
        distances = kernel.squared_distances(strip_x, x)
        components, matern_slope = kernel.components(distances), kernel.matern_slope(distances)
        slope = 2 * matern_slope - components[0]

        sums = slope @ alpha_times_powers
        linear, quadratic, constant = jnp.split(sums, [num_inputs, 2 * num_inputs], axis=1)
        scale_products = strip_z**2 * constant - 2 * strip_z * linear + quadratic
        weighted = precision * slope
        cross_terms = jnp.sum(strip_z * (weighted @ z), axis=0)
        scale_traces = 2 * (jnp.sum(weighted, axis=1) @ strip_z**2 - cross_terms)

        # The derivatives in the log roughness, and in the log of each variance.
        others = [2 * distances * matern_slope, *components]
        products = jnp.column_stack([scale_products, *(other @ alpha for other in others)])
        traces = jnp.hstack([scale_traces, *(jnp.vdot(other, precision) for other in others)])
        return products, traces

    height = math.gcd(len(x), STRIP_ROWS)
    strips = x.reshape(-1, height, num_inputs), probes.reshape(-1, height, probes.shape[1])
    products, traces = lax.map(for_strip, strips)
    return products.reshape(len(x), -1), traces.sum(axis=0)
