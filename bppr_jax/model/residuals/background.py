"""A Gaussian process for what the ridges leave: the residual has covariance σ² (I + ρK).

Under weights, their inverses take the place of I's ones.

The process is integrated out. Each chain fits its own kernel during warm-up, by marginal
likelihood given its ridges, and then holds it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.background.evidence import Sample, white_evidence
from bppr_jax.model.background.exact import Triangular, exact_whitening
from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.background.neighbours import Sparse, neighbour_whitening
from bppr_jax.model.background.search import Objective, Summit, best_start, climb
from bppr_jax.model.numerics.lockstep import lockstep
from bppr_jax.model.problem import Problem
from bppr_jax.model.residuals.base import Latent, Residual, Ridges


class _Switched(NamedTuple):
    """A whitening that costs nothing while the chain has no background."""

    on: Array
    whitening: Triangular | Sparse
    root: Array

    def __call__(self, columns: Array) -> Array:
        return lax.cond(self.on, self.whitening.__call__, lambda c: c * self.root, columns)

    def transposed(self, columns: Array) -> Array:
        return jnp.where(self.on, self.whitening.transposed(columns), columns * self.root)


@dataclass(frozen=True, kw_only=True)
class Background(Residual):
    name = "background"
    refitted = True

    # Above the white residual's, or ridges would go on chasing errors of a ten-thousandth.
    noise_floor: float = 1e-7
    # An optional background is dropped unless it raises the log evidence by `least_gain`.
    optional: bool = True
    least_gain: float = 3.0
    # Sampling is exact up to this many padded rows, and uses neighbours beyond,
    exact_rows: int = 1024
    neighbours: int = 31
    cell_rows: int = 8192  # which are sought among at most this many rows.
    # The same for prediction, which factorises only once.
    exact_prediction_rows: int = 4096
    prediction_neighbours: int = 96
    features: int = 1024  # the random cosines of a chain's prior draws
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

    def start(self, problem: Problem) -> Latent:
        return {
            "kernel_rates": np.zeros(len(problem.x)),
            "kernel_roughness": np.ones(()),
            "kernel_variances": np.zeros(3),
            "kernel_record": np.full((), -np.inf),
            "kernel_idle": np.zeros((), np.int32),
        }

    def carried(self, problem: Problem, latent: Latent, moved: Callable[..., Any]) -> Latent:
        """The evidence of more rows is no rise over that of fewer, so the record is put aside."""
        rates = moved(latent["kernel_rates"], otherwise=latent["kernel_rates"].max() / 3)
        rested = np.full((), self.patience, np.int32)
        own = {"kernel_rates": rates, "kernel_record": np.full((), np.inf), "kernel_idle": rested}
        return latent | own

    def unfitted(self, latent: Latent) -> bool:
        return not latent["kernel_rates"].any()

    def working_size(self, rows: int, inputs: int) -> int:
        fitted = min(rows, self.fit_rows)
        search = 8 * 64 * min(rows, self.cell_rows) + 6 * rows * (self.neighbours + inputs)
        return (
            8 * fitted**2 + 12 * fitted * (inputs + self.probes) + search * (rows > self.exact_rows)
        )

    def improving(self, latent: Latent) -> bool:
        return bool(latent["kernel_variances"].any() and latent["kernel_idle"] < self.patience)

    def kernel(self, latent: Latent) -> Kernel:
        return Kernel(*(latent[f"kernel_{name}"] for name in Kernel._fields))

    def whitening(self, kernel: Kernel, x: Array, root: Array) -> Triangular | Sparse:
        if len(x) <= self.exact_rows:
            return exact_whitening(kernel, x, root)
        return neighbour_whitening(kernel, x, root, self.neighbours, self.cell_rows)

    def view(self, problem: Problem, latent: Latent, may_skip: bool) -> Problem:
        kernel = self.kernel(latent)

        def build() -> Any:
            return self.whitening(kernel, problem.x.T, problem.root)

        def blank() -> Any:
            return jax.tree.map(
                lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(build)
            )

        if not may_skip:
            with lockstep():
                return problem.seen_through(build(), self.noise_floor)
        on = jnp.any(kernel.variances > 0)
        whitening = _Switched(on, lax.cond(on, build, blank), problem.root)
        return problem.seen_through(whitening, self.noise_floor)

    def refit(
        self, problem: Problem, latent: Latent, ridges: Ridges, key: Array
    ) -> tuple[Latent, Ridges]:
        kernel, allowed = self.kernel(latent), problem.input_weights > 0
        many = jnp.sum(allowed) > self.few_columns
        objective = self._objective(problem, ridges)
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

        taus = jnp.exp(jnp.linspace(objective.lowest[-1], objective.highest[-1], 100))
        white = white_evidence(objective.sample, taus) + problem.log_prior_tau(taus)
        lead = best.value - jnp.max(white)
        kept = (lead > (self.least_gain if self.optional else -jnp.inf)) & (problem.max_ridges > 0)
        kernel = objective.kernel(best.point)
        kernel = kernel._replace(variances=kernel.variances * kept)
        tau = jnp.where(kept, jnp.exp(best.point[-1]), taus[jnp.argmax(white)])
        risen = best.value > latent["kernel_record"] + self.least_rise
        fitted = {f"kernel_{name}": value for name, value in kernel._asdict().items()} | {
            "kernel_record": jnp.where(risen, best.value, latent["kernel_record"]),
            "kernel_idle": jnp.where(risen, 0, latent["kernel_idle"] + 1),
        }
        return fitted, ridges._replace(sizes=ridges.sizes * keep, tau=tau)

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

    def evidence_alone(self, problem: Problem, key: Array) -> Array:
        """The log evidence of the best background without any ridges."""
        columns, read = jnp.zeros((len(problem.y), 1)), jnp.zeros((1, len(problem.x)), bool)
        none = Ridges(columns, jnp.zeros(1), read, jnp.ones(()), jnp.array(1e6))
        objective = self._objective(problem, none)
        start = best_start(objective, jnp.log(problem.tau_scale))
        return self._climb(objective, start, self.first_steps, key).value

    def _climb(self, objective: Objective, start: Array, steps: Any, key: Array) -> Summit:
        with jax.threefry_partitionable(True):
            probes = jax.random.rademacher(key, (len(objective.sample.y), self.probes), float)
        return climb(objective, start, probes, steps, self.tolerance)

    def _objective(self, problem: Problem, ridges: Ridges) -> Objective:
        def log_prior(used: Array, point: Array) -> Array:
            usual = -jnp.log(jnp.sum(used)) / 2 - 1
            rates = ((point[:-5] - usual) / self.rate_spread) ** 2 / 2
            rates += self.rate_cost * jnp.exp(point[:-5])
            roughness = ((point[-5] - 0.5) / self.roughness_spread) ** 2 / 2
            return problem.log_prior_tau(jnp.exp(point[-1])) - jnp.sum(rates * used) - roughness

        used = problem.input_weights > 0
        data = problem.x.T, problem.y, problem.root, ridges.columns
        sample = Sample(*data, self.noise_floor, problem.known_variance)
        lowest = jnp.log(np.array([*[1e-7] * len(used), 0.05, *[1e-3] * 3, 1e-20]))
        most = self.max_variance * problem.num_rows / jnp.maximum(problem.mass, problem.num_rows)
        ends = [*[100.0] * len(used), 20.0, *[most] * 3, ridges.max_tau / 2]
        highest = jnp.log(jnp.array(ends))
        sample = sample.first(self.fit_rows).without_copies()
        return Objective(sample, used, log_prior, lowest, highest)
