"""The search for a kernel to hold: by marginal likelihood, given a chain's present ridges."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.chain import Chain, map_lanes
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import build_columns, take
from bppr_jax.mcmc.warmup.climbing import Objective, Point, Summit, best_start, climb
from bppr_jax.model.gp.evidence import Sample, white_evidence
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import Problem


class Ridges(NamedTuple):
    columns: Float[Array, "n d"]  # B, whose coefficients are N(0, τσ²)
    sizes: Int[Array, " slots"]  # the number of inputs in each; zero marks a free slot
    read: Bool[Array, "slots p"]  # the design columns that each reads
    tau: Array
    max_tau: Array


@dataclass(frozen=True, kw_only=True)
class Search:
    name: ClassVar[str] = "search"

    # An optional background is dropped unless it raises the log evidence by `least_gain`.
    optional: bool = True
    least_gain: float = 3.0
    # The kernel is fitted on the first rows of the shuffled table, and its start chosen on fewer.
    fit_rows: int = 1024
    start_rows: int = 512
    few_ridges: tuple[int, ...] = (8, 3, 0)  # the first fit tries these counts, besides all
    ridge_charge: float = 0.4  # as a share of what Schwarz's criterion would charge
    # Many length scales can fit noise. Among more columns than these, the first fit also tries
    # a kernel that reads only the promising ones, and each column read costs `column_charge`.
    few_columns: int = 10
    column_charge: float = 1.0
    probes: int = 32
    first_steps: int = 15
    later_steps: int = 5
    tolerance: float = 0.5
    # A chain improves until so many refits in a row have not raised its evidence by `least_rise`.
    patience: int = 3
    least_rise: float = 2.0
    # Rates and roughness are log-normal a priori, and a rate also pays for its size.
    rate_spread: float = 3.0
    rate_cost: float = 0.5
    roughness_spread: float = 1.0
    # With more, I + ρK could not be factorised.
    max_variance: float = 1e10

    def __call__(self, sampler: Sampler, sweeps: tuple[()], lanes: Any) -> tuple[Chain, Array]:
        """A program for a wave: its chains after a refit, and the log evidence of each."""
        return map_lanes(sampler, partial(self._refit, sampler), *lanes)

    def _refit(
        self, sampler: Sampler, problem: Problem, key: Array, chain: Chain
    ) -> tuple[Chain, Array]:
        """Fit to the replica on the posterior's rung. All replicas go on from the result."""
        # The reversed key keeps these random numbers apart from the sweeps'.
        key, structure = jax.random.wrap_key_data(key[::-1], impl="threefry2x32"), sampler.structure
        ridges, tau = take((chain.ridges, chain.tau), jnp.argmin(chain.ladder.rung))
        seen = structure.residual.without_background(problem, chain.latent)
        factors = seen.root / jnp.where(problem.root > 0, problem.root, 1.0)
        columns = build_columns(structure, problem, ridges)[1].T * factors[:, None]
        marks = jax.nn.one_hot(ridges.inputs, len(problem.x), dtype=bool)
        read = jnp.any(marks & ridges.used[..., None], axis=1)
        max_tau = structure.ridge_prior.max_tau(problem.num_rows)
        present = Ridges(columns, ridges.size, read, tau, max_tau)
        kernel, tau, keep, value = self._fit(
            seen, Kernel.from_named(chain.latent), present, structure.residual.noise_floor, key
        )

        def for_all(array: Array) -> Array:
            kept = jnp.where(keep, array.T, 0).T
            return jnp.broadcast_to(kept, (len(chain.tau), *kept.shape))

        chain = chain._replace(
            ridges=jax.tree.map(for_all, ridges), latent=chain.latent | kernel.named()
        )
        return chain._replace(tau=jnp.full_like(chain.tau, tau)), value

    def _fit(
        self, problem: Problem, kernel: Kernel, ridges: Ridges, noise_floor: float, key: Array
    ) -> tuple[Kernel, Array, Array, Array]:
        """The kernel, τ, which ridges to keep with them, and their log evidence."""
        allowed = problem.input_weights > 0
        many = jnp.sum(allowed) > self.few_columns
        objective = self._objective(problem, ridges, noise_floor)
        # A background that was dropped is tried again, as a faint one.
        variances = jnp.where(jnp.any(kernel.variances > 0), kernel.variances, 0.1)
        held = jnp.log(jnp.hstack([kernel.rates, kernel.roughness, variances, ridges.tau]))
        fresh = jnp.all(kernel.rates == 0)
        held = jnp.clip(held, objective.lowest, objective.highest)
        present = held, ridges.sizes > 0, allowed & (~many | (kernel.rates > 0))
        rounds = fresh * (1 + many)
        start, keep, used = self._first_fit(objective, problem, ridges, key, rounds, present)
        objective = objective.with_ridges(keep)._replace(used=used)
        best = self._climb(objective, start, jnp.where(fresh, 2, 1) * self.later_steps, key)

        taus = jnp.exp(
            jnp.linspace(Point.of(objective.lowest).tau, Point.of(objective.highest).tau, 100)
        )
        white = white_evidence(objective.sample, taus) + problem.log_prior_tau(taus)
        lead = best.value - jnp.max(white)
        kept = (lead > (self.least_gain if self.optional else -jnp.inf)) & (problem.max_ridges > 0)
        kernel = objective.kernel(best.point)
        kernel = kernel._replace(variances=kernel.variances * kept)
        tau = jnp.where(kept, jnp.exp(Point.of(best.point).tau), taus[jnp.argmax(white)])
        return kernel, tau, keep, best.value

    def _first_fit(
        self,
        objective: Objective,
        problem: Problem,
        ridges: Ridges,
        key: Array,
        rounds: Array,
        otherwise: tuple[Array, Array, Array],
    ) -> tuple[Array, Array, Array]:
        """A start, the ridges to keep with it (all, the largest few, or none), and its columns.

        The ridges came first, and may have taken on what a background does better. The evidence
        takes their directions as given, so each is charged for them. The first of the `rounds`
        reads every column, and the second those of the kept ridges and of the screening.
        """
        small = objective._replace(sample=objective.sample.first(self.start_rows))
        squares = small.sample.contributions(len(ridges.sizes), ridges.tau)
        ranks = jnp.argsort(jnp.argsort(-squares))
        choices = (ridges.sizes > 0) & (ranks < jnp.array([len(ranks), *self.few_ridges])[:, None])
        rows, promise = small.sample.size, problem.proposal_weights
        promising = (promise > problem.input_weights).at[jnp.argmax(promise)].set(True)

        def attempt(number: Array, best: Any) -> Any:
            keep = choices[number % len(choices)]
            picked = promising | jnp.any(ridges.read & keep[:, None], axis=0)
            used = objective.used & (picked | (number < len(choices)))
            own = small.with_ridges(keep)._replace(used=used)
            start = best_start(own, jnp.log(ridges.tau))
            found = self._climb(own, start, self.first_steps, key)
            unexplained = jnp.exp(-2 * found.value / rows)
            charge = jnp.sum(keep * ridges.sizes * jnp.log1p(squares / unexplained)) / 2
            value = found.value - self.ridge_charge * charge * rows / problem.num_rows
            value -= self.column_charge * jnp.sum(used)
            return jax.tree.map(
                partial(jnp.where, value > best[0]), (value, found.point, keep, used), best
            )

        # A loop of no turns, since under `vmap` a branch would not spare later refits the work.
        return lax.fori_loop(0, rounds * len(choices), attempt, (-jnp.inf, *otherwise))[1:]

    def evidence_alone(self, problem: Problem, noise_floor: float, key: Array) -> Array:
        """The log evidence of the best background without any ridges."""
        columns, read = jnp.zeros((len(problem.y), 1)), jnp.zeros((1, len(problem.x)), bool)
        none = Ridges(columns, jnp.zeros(1), read, jnp.ones(()), jnp.array(1e6))
        objective = self._objective(problem, none, noise_floor)
        start = best_start(objective, jnp.log(problem.tau_scale))
        return self._climb(objective, start, self.first_steps, key).value

    def _climb(self, objective: Objective, start: Array, steps: Any, key: Array) -> Summit:
        with jax.threefry_partitionable(True):
            probes = jax.random.rademacher(key, (len(objective.sample.y), self.probes), float)
        return climb(objective, start, probes, steps, self.tolerance)

    def _objective(self, problem: Problem, ridges: Ridges, noise_floor: float) -> Objective:
        def log_prior(used: Array, vector: Array) -> Array:
            point = Point.of(vector)
            usual = -jnp.log(jnp.sum(used)) / 2 - 1
            rates = ((point.rates - usual) / self.rate_spread) ** 2 / 2
            rates += self.rate_cost * jnp.exp(point.rates)
            roughness = ((point.roughness - 0.5) / self.roughness_spread) ** 2 / 2
            return problem.log_prior_tau(jnp.exp(point.tau)) - jnp.sum(rates * used) - roughness

        used = problem.input_weights > 0
        data = problem.x.T, problem.y, problem.root, ridges.columns
        sample = Sample(*data, noise_floor, problem.known_variance)
        lowest = jnp.log(np.array([*[1e-7] * len(used), 0.05, *[1e-3] * 3, 1e-20]))
        most = self.max_variance * problem.num_rows / jnp.maximum(problem.mass, problem.num_rows)
        ends = [*[100.0] * len(used), 20.0, *[most] * 3, ridges.max_tau / 2]
        highest = jnp.log(jnp.array(ends))
        sample = sample.first(self.fit_rows)
        return Objective(sample, used, log_prior, lowest, highest)
