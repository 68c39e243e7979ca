"""The marginal likelihood of a kernel and τ, with the intercept, β and σ² integrated out.

Its curvature is the average information of Gilmour, Thompson and Cullis (1995), and the traces in
its gradient are estimated from random probes. Neither needs more than the one factorisation.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.numerics.dense import backward, cholesky, forward

# So many rows of an n × n matrix stay in a CPU's cache.
BLOCK_ROWS = 32


class Sample(NamedTuple):
    """The rows on which a kernel is fitted. y has covariance σ² (I + ρK + τBB')."""

    x: Float[Array, "n p"]
    y: Float[Array, " n"]
    rows: Float[Array, " n"]
    columns: Float[Array, "n d"]  # B
    noise_floor: float

    def first(self, count: int) -> "Sample":
        return self._replace(**{name: getattr(self, name)[:count] for name in self._fields[:4]})

    def without_copies(self) -> "Sample":
        """A row that repeats another in x and y alike would pass for proof of no noise."""
        marks = jnp.sum(self.x * jnp.sin(1.0 + jnp.arange(self.x.shape[1])), axis=1) + self.y
        rows = self.rows * ~jnp.any(jnp.tril(jnp.abs(marks - marks[:, None]) < 1e-13, -1), axis=1)
        return self._replace(y=self.y * rows, rows=rows, columns=self.columns * rows[:, None])

    def contributions(self, slots: int, tau: Array) -> Float[Array, " slots"]:
        """Each ridge's sum of squares in the fit without a background."""
        lower = cholesky(self.columns.T @ self.columns + jnp.eye(self.columns.shape[1]) / tau)
        beta = backward(lower, forward(lower, self.columns.T @ self.y[:, None]))[:, 0]
        values = jnp.sum((self.columns * beta).reshape(len(self.y), slots, -1), axis=2)
        return jnp.sum(values**2, axis=0)

    @property
    def freedom(self) -> Array:
        return jnp.sum(self.rows) - 1

    def variance(self, squares: Array) -> Array:
        """The estimate of σ² from a whitened sum of squares."""
        return (squares + self.noise_floor * jnp.sum(self.rows)) / self.freedom


class Evidence(NamedTuple):
    value: Array
    variance: Array  # the estimate of σ²
    lower: Float[Array, "n n"]
    level: Float[Array, "n 1"]  # the whitened intercept, of unit length
    residual: Float[Array, "n 1"]  # the whitened y, orthogonal to it


def evidence(sample: Sample, kernel: Kernel, ridges: Float[Array, "n n"]) -> Evidence:
    """`ridges` is τBB'."""
    lower = cholesky(kernel.covariance(sample.x, sample.rows) + ridges)
    level, y = jnp.split(forward(lower, jnp.stack([sample.rows, sample.y], axis=1)), 2, axis=1)
    length = jnp.linalg.norm(level)
    level /= length
    residual = y - level * jnp.sum(level * y)
    variance = sample.variance(jnp.sum(residual**2))
    log_det = jnp.sum(jnp.log(jnp.diag(lower))) + jnp.log(length)
    value = -log_det - sample.freedom / 2 * jnp.log(variance)
    return Evidence(value, variance, lower, level, residual)


def white_evidence(sample: Sample, taus: Float[Array, " m"]) -> Float[Array, " m"]:
    """The value of `evidence` with no background, at each τ."""
    count = jnp.sum(sample.rows)
    both = jnp.column_stack([sample.columns, sample.y])
    both -= sample.rows[:, None] * jnp.sum(both, axis=0) / count
    columns, y = both[:, :-1], both[:, -1]
    sizes, axes = jnp.linalg.eigh(columns.T @ columns)
    gains = 1 + taus[:, None] * jnp.maximum(sizes, 0)
    squares = y @ y - taus * jnp.sum((y @ columns @ axes) ** 2 / gains, axis=1)
    log_det = jnp.sum(jnp.log(gains), axis=1) + jnp.log(count)
    return -(log_det + sample.freedom * jnp.log(sample.variance(jnp.maximum(squares, 0)))) / 2


def derivatives(
    sample: Sample, kernel: Kernel, tau: Array, found: Evidence, probes: Float[Array, "n j"]
) -> tuple[Array, Array]:
    """The gradient and the information in the logs of the rates, roughness, variances and τ.

    The columns of `probes` have the identity as their mean outer product.
    """

    def project(columns: Array) -> Array:
        return columns - found.level * (found.level.T @ columns)

    residual = found.residual / jnp.sqrt(found.variance)
    probes = project(probes * sample.rows[:, None]) / jnp.sqrt(probes.shape[1])
    solved = backward(found.lower, jnp.hstack([residual, probes]))
    moved, traces = _kernel_products(kernel, sample.x, solved[:, 0], solved[:, 1:])
    through = sample.columns.T @ solved
    moved = jnp.column_stack([moved, tau * sample.columns @ through[:, 0]])
    traces = jnp.append(traces, tau * jnp.sum(through[:, 1:] ** 2))
    whitened = project(forward(found.lower, moved * sample.rows[:, None]))
    fits = residual[:, 0] @ whitened
    return (fits - traces) / 2, (whitened.T @ whitened - jnp.outer(fits, fits) / sample.freedom) / 2


def _kernel_products(kernel: Kernel, x: Array, alpha: Array, root: Array) -> tuple[Array, Array]:
    """D @ alpha and the trace of root' D root, for each of the kernel's derivatives D."""
    z = x * kernel.rates
    powers = alpha[:, None] * jnp.hstack([z, z**2, jnp.ones((len(z), 1))])

    def some_rows(part: tuple[Array, Array]) -> tuple[Array, Array]:
        own, precision = part[0] * kernel.rates, part[1] @ root.T
        distances = kernel.distances(part[0], x)
        terms, matern_slope = kernel.terms(distances), kernel.matern_slope(distances)
        # The derivative in the log of rate i is slope * (z_i - z_i')².
        slope = 2 * matern_slope - terms[0]
        first, second, plain = jnp.split(slope @ powers, [z.shape[1], 2 * z.shape[1]], axis=1)
        weighed = precision * slope
        traces = 2 * (jnp.sum(weighed, axis=1) @ own**2 - jnp.sum(own * (weighed @ z), axis=0))
        others = [2 * distances * matern_slope, *terms]
        moved = [own**2 * plain - 2 * own * first + second, *(each @ alpha for each in others)]
        return jnp.column_stack(moved), jnp.hstack(
            [traces, *(jnp.vdot(d, precision) for d in others)]
        )

    height = math.gcd(len(x), BLOCK_ROWS)
    blocks = x.reshape(-1, height, x.shape[1]), root.reshape(-1, height, root.shape[1])
    moved, traces = lax.map(some_rows, blocks)
    return moved.reshape(len(x), -1), traces.sum(axis=0)
