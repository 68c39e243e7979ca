"""A grid of starts, and damped Newton steps on the log evidence of a kernel and τ."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from bppr_jax.model.gp.evidence import Sample, derivatives, evidence
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import backward, cholesky, forward

# No step changes a log by more than this.
MAX_CHANGE = 2.5


class Point(NamedTuple):
    """The logs of a kernel's parameters and of τ. The steps take them as one vector."""

    rates: Float[Array, " p"]
    roughness: Float[Array, ""]
    variances: Float[Array, " 3"]
    tau: Float[Array, ""]

    @classmethod
    def of(cls, vector: Array) -> "Point":
        rates, roughness, variances, tau = jnp.split(vector, len(vector) - np.array([5, 4, 1]))
        return cls(rates, roughness[0], variances, tau[0])


class Objective(NamedTuple):
    sample: Sample
    used: Bool[Array, " p"]  # the inputs that the kernel may read
    prior: Callable[[Array, Array], Array]  # the log density, given `used` and a point
    lowest: Array
    highest: Array

    def log_prior(self, point: Array) -> Array:
        """A sum of concave terms, one for each coordinate."""
        return self.prior(self.used, point)

    def kernel(self, point: Array) -> Kernel:
        values = Point.of(jnp.exp(point))
        return Kernel(values.rates * self.used, values.roughness, values.variances)

    def with_ridges(self, keep: Bool[Array, " slots"]) -> "Objective":
        columns = self.sample.columns
        columns *= jnp.repeat(keep, columns.shape[1] // len(keep))
        return self._replace(sample=self.sample._replace(columns=columns))


class Summit(NamedTuple):
    point: Array
    value: Array  # of the log evidence and the log prior
    gradient: Array
    information: Array


def best_start(objective: Objective, log_tau: Array) -> Array:
    """From one start the search can stick, as when it takes oscillations for noise."""
    # The grid holds ratios to σ², and so is scored with σ² estimated.
    sample, known = objective.sample._replace(known_variance=0.0), objective.sample.known_variance
    ridges = sample.columns @ sample.columns.T
    grid = np.log(list(itertools.product([0.3, 1, 3, 9], [1, 1e2, 1e4, 1e6])))
    rates = grid[:, :1] - jnp.log(jnp.maximum(jnp.sum(objective.used), 1)) / 2
    rest = np.column_stack([0 * grid[:, 0] + 0.5, grid[:, 1:] - [0, 5, 3], grid[:, 1] / 2])
    points = jnp.hstack([rates + jnp.zeros(len(objective.used)), rest]).at[:, -1].add(log_tau)
    points = jnp.clip(points, objective.lowest, objective.highest)

    def value(point: Array) -> tuple[Array, Array]:
        found = evidence(sample, objective.kernel(point), jnp.exp(Point.of(point).tau) * ridges)
        return found.value + objective.log_prior(point), found.variance

    values, variances = lax.map(value, points)
    best = jnp.nanargmax(values)
    shift = jnp.where(known > 0, jnp.log(variances[best] / known), 0.0)
    return jnp.clip(points[best].at[-4:].add(shift), objective.lowest, objective.highest)


def climb(
    objective: Objective, start: Array, probes: Float[Array, "n j"], steps: Array, tolerance: float
) -> Summit:
    """Levenberg–Marquardt, until a step promises under `tolerance`."""
    sample = objective.sample
    outer = sample.columns @ sample.columns.T

    def survey(point: Array) -> Summit:
        kernel, tau = objective.kernel(point), jnp.exp(Point.of(point).tau)
        found = evidence(sample, kernel, tau * outer)
        gradient, information = derivatives(sample, kernel, tau, found, probes)
        slope, bend = jax.jvp(jax.grad(objective.log_prior), (point,), (jnp.ones_like(point),))
        value = found.value + objective.log_prior(point)
        return Summit(point, value, gradient + slope, information - jnp.diag(bend))

    def propose(best: Summit, damping: Array) -> tuple[Array, Array]:
        rising = best.gradient > 0
        free = jnp.where(rising, best.point < objective.highest, best.point > objective.lowest)
        system = best.information * free * free[:, None] + damping * jnp.eye(len(free))
        lower = cholesky(system)
        change = backward(lower, forward(lower, (best.gradient * free)[:, None]))[:, 0]
        promise = change @ best.gradient / 2
        change /= jnp.maximum(jnp.max(jnp.abs(change)) / MAX_CHANGE, 1)
        return jnp.clip(best.point + change, objective.lowest, objective.highest), promise

    def advance(carry: tuple) -> tuple:
        count, best, point, _, damping = carry
        tried = survey(point)
        # A failed factorisation gives NaN, which is never better.
        better = tried.value > best.value
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best)
        damping = jnp.where(better, jnp.maximum(damping / 3, 0.05), 6 * damping + 1)
        return count + 1, best, *propose(best, damping), damping

    nowhere = Summit(start, jnp.array(-jnp.inf), jnp.zeros_like(start), jnp.eye(len(start)))
    _, best, *_ = lax.while_loop(
        lambda carry: (carry[0] <= steps) & (carry[3] > tolerance),
        advance,
        (0, nowhere, start, jnp.inf, 3.0),
    )
    return best
