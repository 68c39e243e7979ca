"""The prior on a background's kernel, and Metropolis steps on its posterior.

The steps integrate out the intercept, β, σ² and the background itself, so each costs a
factorisation. The unknowns are chosen so that the data tie them together little: the background's
size is its variance over the design, which longer length scales leave as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem


class Unknowns(NamedTuple):
    log_rates: Float[Any, " p"]
    reads: Float[Any, " p"]  # 1 for a column that the kernel reads, and otherwise 0
    log_roughness: Float[Any, ""]
    log_size: Float[Any, ""]  # of its variance over the design, over σ²
    log_odds: Float[Any, " 2"]  # of the Matérn terms' share of that, and of 3/2's share of theirs


# The kinds of step, and how often each is taken.
RATE, READ, RATES, LENGTH, SPREAD, SIZE, SIZE_ALONE, ROUGHNESS, SHARE = range(9)
_EDGES = np.cumsum([30, 14, 12, 9, 4, 9, 7, 5])[:, None] / 100


@dataclass(frozen=True, kw_only=True)
class KernelSampler:
    name: ClassVar[str] = "kernel_sampler"

    steps: int  # in each update
    # The prior probabilities of no background and of a noisy table. The rest is for little noise.
    absent: float = 0.125
    noisy: float = 0.15
    # Where each of those three begins in log size, and where the last ends. Each is uniform.
    log_sizes: tuple[float, ...] = (-5.0, -3.0, 4.5, 29.0)
    # The log of the root sum of the squared rates is normal, with this mean and sd.
    reach: tuple[float, float] = (0.0, 1.6)
    # Round their mean the log rates are Student's t, with one scale for all: its freedom and size.
    rate_spread: tuple[float, float] = (4.0, 1.0)
    # The share of the columns that are read is beta.
    read_share: tuple[float, float] = (2.0, 0.7)
    log_roughness: tuple[float, float] = (0.5, 0.7)
    log_odds: tuple[float, float] = (-2.0, 4.0)
    # A process that forgets itself between neighbouring rows is noise by another name. So the
    # prior falls off as a normal's, from this log distance between them and with this sd.
    resolution: tuple[float, float] = (0.4, 0.25)
    # With a greater trace, I + ρK could not be factorised.
    max_trace: float = 1e15

    def start(self, problem: Problem) -> Unknowns:
        """Host arrays: a smooth kernel that could explain most of y."""
        allowed, known = np.asarray(problem.input_weights) > 0, float(problem.known_variance)
        rates = np.full(len(allowed), -0.5 - np.log(allowed.sum()) / 2)
        size = np.clip(0.1 / known if known else 30.0, 1.0, 1e8)
        return Unknowns(rates, 1.0 * allowed, np.array(0.5), np.array(np.log(size)), np.zeros(2))

    def carried(self, problem: Problem, own: Unknowns, moved: Callable[..., Any]) -> Unknowns:
        """Of each replica. A column that is new is read, at a typical rate."""
        rates, fresh = moved(np.exp(own.log_rates)), self.start(problem)
        log_rates = np.log(np.where(rates > 0, rates, np.exp(fresh.log_rates)))
        reads = fresh.reads * (moved(own.reads, otherwise=1.0) > 0)
        return own._replace(log_rates=log_rates, reads=reads)

    def size(self, problem: Problem, own: Unknowns) -> Array:
        """Zero where there is no background, as for a constant y."""
        present = (own.log_size > self.log_sizes[1]) & (problem.max_ridges > 0)
        return jnp.where(present, jnp.exp(own.log_size), 0.0)

    def kernel(self, problem: Problem, own: Unknowns) -> Kernel:
        unit = Kernel(own.reads * jnp.exp(own.log_rates), jnp.exp(own.log_roughness), jnp.ones(3))
        # Two rows of a standardised design differ by √2 in each column.
        spreads = 1 - jnp.stack(unit.terms(2 * jnp.sum(unit.rates**2)))
        # Low odds fall ever faster, so that a term is often absent to many digits.
        rough, roughest = jax.nn.sigmoid(own.log_odds - jnp.minimum(own.log_odds + 3, 0) ** 2)
        shares = jnp.stack([1 - rough, rough * roughest, rough * (1 - roughest)])
        return unit._replace(
            variances=self.size(problem, own) * shares / jnp.maximum(spreads, 1e-12)
        )

    def log_prior(self, problem: Problem, own: Unknowns) -> Array:
        allowed = problem.input_weights > 0
        count, read = jnp.sum(allowed), jnp.sum(own.reads)
        squares = jnp.sum(_deviations(own.log_rates, allowed) ** 2)
        (freedom, scale), (a, b) = self.rate_spread, self.read_share
        weights = own.reads * jnp.exp(2 * own.log_rates)
        reach, dimensions = (
            jnp.log(jnp.sum(weights)) / 2,
            jnp.sum(weights) ** 2 / jnp.sum(weights**2),
        )
        gap = (
            reach
            + jnp.maximum(own.log_roughness - self.log_roughness[0], 0)
            - jnp.log(1.0 * problem.num_rows) / dimensions
        )
        edges = jnp.array(self.log_sizes)
        masses = jnp.array([self.absent, self.noisy, 1 - self.absent - self.noisy])
        inside = (edges[:-1] < own.log_size) & (own.log_size <= edges[1:])
        return (
            _normal(reach, *self.reach)
            + _normal(jnp.maximum(gap, self.resolution[0]), *self.resolution)
            - (freedom + count - 1) / 2 * jnp.log(freedom * scale**2 + squares)
            + lax.lgamma(a + read)
            + lax.lgamma(b + count - read)
            + _normal(own.log_roughness, *self.log_roughness)
            + _normal(own.log_odds, *self.log_odds)
            + jnp.log(jnp.sum(inside * masses / jnp.diff(edges)))
        )

    def update(
        self,
        problem: Problem,
        own: Unknowns,
        tau: Array,
        max_tau: Array,
        log_evidence: Callable[[Kernel, Array], Array],
        key: Array,
    ) -> tuple[Unknowns, Array]:
        """`steps` steps on the kernel and τ, whose prior scale grows with the background."""
        most = self.max_trace / jnp.sum(problem.root**2)

        def step(old: _Point, change: _Change) -> tuple[_Point, None]:
            new, log_jacobian = change.applied(old.own, problem.input_weights > 0)
            before, after = (1 + self.size(problem, each) for each in (old.own, new))
            tau = old.tau * jnp.where(change.carries_tau, after / before, 1)
            kernel = self.kernel(problem, new)
            prior = self.log_prior(problem, new) + problem.log_prior_tau(tau / after)
            allowed = (prior > -jnp.inf) & (tau < max_tau)
            allowed &= jnp.sum(kernel.variances) < jnp.maximum(most, jnp.sum(old.kernel.variances))
            # A step on an input that is not read, or on an absent background, needs no factorising.
            differs = (tau != old.tau) | kernel.differs_from(old.kernel)
            evidence = lax.cond(
                allowed & differs | change.first, log_evidence, lambda *_: old.evidence, kernel, tau
            )
            # A failed factorisation gives NaN. No step enters such a state, and so none leaves it.
            gain = prior + evidence + log_jacobian - (old.prior + old.evidence)
            accepted = allowed & (change.log_chance < gain) | change.first
            point = _Point(new, tau, kernel, prior, evidence)
            return jax.tree.map(partial(jnp.where, accepted), point, old), None

        blank = Kernel(jnp.zeros(len(own.reads)), jnp.zeros(()), jnp.zeros(3))
        start = _Point(own, tau, blank, jnp.zeros(()), jnp.zeros(()))
        end = lax.scan(step, start, _changes(self.steps, problem.input_weights > 0, key))[0]
        return end.own, end.tau


class _Point(NamedTuple):
    own: Unknowns
    tau: Array
    kernel: Kernel
    prior: Array  # both are logs
    evidence: Array


class _Change(NamedTuple):
    """A step that is as likely as its reverse."""

    added: Unknowns  # but a 1 among the reads switches that column
    log_stretch: Array  # of the log rates round their mean
    carries_tau: Array  # whether τ keeps its ratio to its prior scale
    log_chance: Array
    first: Array  # it changes nothing, and only finds the density where the chain is

    def applied(self, own: Unknowns, allowed: Array) -> tuple[Unknowns, Array]:
        new = jax.tree.map(jnp.add, own, self.added)
        # Stretching leaves the greatest rate where it is, since the data know that one best.
        highest = jnp.max(jnp.where(allowed, own.log_rates, -jnp.inf))
        stretch = allowed * jnp.expm1(self.log_stretch) * (own.log_rates - highest)
        new = new._replace(log_rates=new.log_rates + stretch, reads=new.reads % 2)
        return new, (jnp.sum(allowed) - 1) * self.log_stretch


def _changes(steps: int, allowed: Array, key: Array) -> _Change:
    random = uniforms(key, (steps + 1) * (5 + 2 * len(allowed))).reshape(steps + 1, -1)
    choice, size, sign, which, chance = random[:, :5].T
    race, normal = jnp.split(random[:, 5:], 2, axis=1)
    kind = jnp.where(jnp.arange(steps + 1) > 0, jnp.sum(choice > _EDGES, axis=0), -1)
    # Sizes from a narrow posterior's to a wide prior's, so that nothing needs tuning.
    step, count = 3 * jnp.exp(-3 * size) * normals(sign), jnp.sum(allowed)
    one = jnp.arange(len(allowed)) == jnp.argmax(race * allowed, axis=1)[:, None]
    some = allowed & (one | (race < (count**-which)[:, None]))
    each = 2 * jnp.exp(-2.5 * size)[:, None] * normals(normal) / jnp.sqrt(some.sum(axis=1))[:, None]

    def of(*kinds: int) -> Array:
        return sum((kind == each for each in kinds), jnp.zeros(()))

    rates = one * (of(RATE) * step + of(READ) * (which < 0.5) * normals(sign))[:, None]
    rates += of(RATES)[:, None] * some * each + allowed * (of(LENGTH) * step / 3)[:, None]
    odds = jnp.stack([which < 0.6, which >= 0.6], axis=1) * (2 * of(SHARE) * step)[:, None]
    sizes = of(SIZE, SIZE_ALONE) * step * jnp.where(which < 0.5, 1, 3)
    added = Unknowns(rates, one * of(READ)[:, None], of(ROUGHNESS) * step / 2, sizes, odds)
    return _Change(added, of(SPREAD) * step / 8, kind == SIZE, jnp.log(chance), kind < 0)


def _deviations(values: Array, counted: Array) -> Array:
    return counted * (values - jnp.sum(counted * values) / jnp.sum(counted))


def _normal(values: Array, mean: float, sd: float) -> Array:
    return -jnp.sum(((values - mean) / sd) ** 2) / 2
