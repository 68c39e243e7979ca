"""The marginal likelihood of a kernel and τ, with the intercept, β and σ² integrated out.

Its curvature is the average information of Gilmour, Thompson and Cullis (1995), and the traces in
its gradient are estimated from random probes. Neither needs more than the one factorisation.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import backward, cholesky, forward

# So many rows of an n × n matrix stay in a CPU's cache.
BLOCK_ROWS = 32


class Sample(NamedTuple):
    """The rows on which a kernel is fitted. y has covariance σ² (I + ρK + τBB').

    y, B and K are those of rows that have been multiplied by `root`.
    """

    x: Float[Array, "n p"]
    y: Float[Array, " n"]
    root: Float[Array, " n"]  # of the weights; zero for a row that does not count
    columns: Float[Array, "n d"]  # B
    noise_floor: float
    known_variance: Any = 0.0  # σ², if it is given

    def first(self, count: int) -> "Sample":
        return self._replace(**{name: getattr(self, name)[:count] for name in self._fields[:4]})

    def contributions(self, slots: int, tau: Array) -> Float[Array, " slots"]:
        """Each ridge's sum of squares in the fit without a background."""
        lower = cholesky(self.columns.T @ self.columns + jnp.eye(self.columns.shape[1]) / tau)
        beta = backward(lower, forward(lower, self.columns.T @ self.y[:, None]))[:, 0]
        values = jnp.sum((self.columns * beta).reshape(len(self.y), slots, -1), axis=2)
        return jnp.sum(values**2, axis=0)

    @property
    def size(self) -> Array:
        return jnp.sum(self.root > 0)

    def variance(self, squares: Array) -> Array:
        """σ², or its estimate from a whitened sum of squares."""
        estimate = (squares + self.noise_floor * self.size) / (self.size - 1)
        return jnp.where(self.known_variance > 0, self.known_variance, estimate)

    def log_fit(self, squares: Array) -> Array:
        """Whether σ² is given or estimated, the two agree where the estimate is the given value."""
        variance, freedom = self.variance(squares), self.size - 1
        excess = jnp.where(self.known_variance > 0, squares / variance - freedom, 0.0)
        return -(freedom * jnp.log(variance) + excess) / 2


class Evidence(NamedTuple):
    value: Array
    fit: Array  # its term that rewards fit
    variance: Array  # the estimate of σ²
    lower: Float[Array, "n n"]
    level: Float[Array, "n 1"]  # the whitened intercept, of unit length
    residual: Float[Array, "n 1"]  # the whitened y, orthogonal to it


def evidence(sample: Sample, kernel: Kernel, ridges: Float[Array, "n n"]) -> Evidence:
    """`ridges` is τBB'."""
    solver = Exact.of(kernel, sample.x, sample.root, ridges)
    lower = solver.lower
    level, y = jnp.split(forward(lower, jnp.stack([sample.root, sample.y], axis=1)), 2, axis=1)
    length = jnp.linalg.norm(level)
    level /= length
    residual = y - level * jnp.sum(level * y)
    squares = jnp.sum(residual**2)
    log_det = solver.log_det() / 2 + jnp.log(length)
    fit = sample.log_fit(squares)
    return Evidence(fit - log_det, fit, sample.variance(squares), lower, level, residual)


def tempered_evidence(
    sample: Sample, outer: Float[Array, "n n"], heat: Array | None, kernel: Kernel, tau: Array
) -> Array:
    """`outer` is BB'. All but the ridges' penalty is raised to any power `heat`."""
    found = evidence(sample, kernel, tau * outer)
    if heat is None:
        return found.value
    log_det = Exact.of(kernel, sample.x, sample.root).log_det()
    return found.value + (heat - 1) * (found.fit - log_det / 2)


def white_evidence(sample: Sample, taus: Float[Array, " m"]) -> Float[Array, " m"]:
    """The value of `evidence` with no background, at each τ."""
    mass = sample.root @ sample.root
    both = jnp.column_stack([sample.columns, sample.y])
    both -= sample.root[:, None] * (sample.root @ both) / mass
    columns, y = both[:, :-1], both[:, -1]
    sizes, axes = jnp.linalg.eigh(columns.T @ columns)
    gains = 1 + taus[:, None] * jnp.maximum(sizes, 0)
    squares = y @ y - taus * jnp.sum((y @ columns @ axes) ** 2 / gains, axis=1)
    log_det = jnp.sum(jnp.log(gains), axis=1) + jnp.log(mass)
    return sample.log_fit(jnp.maximum(squares, 0)) - log_det / 2


def derivatives(
    sample: Sample, kernel: Kernel, tau: Array, found: Evidence, probes: Float[Array, "n j"]
) -> tuple[Array, Array]:
    """The gradient and the information in the logs of the rates, roughness, variances and τ.

    The columns of `probes` have the identity as their mean outer product.
    """

    def project(columns: Array) -> Array:
        return columns - found.level * (found.level.T @ columns)

    residual = found.residual / jnp.sqrt(found.variance)
    root = sample.root[:, None]
    probes = project(probes * (root > 0)) / jnp.sqrt(probes.shape[1])
    solved = backward(found.lower, jnp.hstack([residual, probes]))
    moved, traces = _kernel_products(kernel, sample.x, (root * solved)[:, 0], root * solved[:, 1:])
    through = sample.columns.T @ solved
    moved = jnp.column_stack([root * moved, tau * sample.columns @ through[:, 0]])
    traces = jnp.append(traces, tau * jnp.sum(through[:, 1:] ** 2))
    whitened = project(forward(found.lower, moved))
    fits = residual[:, 0] @ whitened
    of_variance = jnp.outer(fits, fits) * (sample.known_variance == 0) / (sample.size - 1)
    return (fits - traces) / 2, (whitened.T @ whitened - of_variance) / 2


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
