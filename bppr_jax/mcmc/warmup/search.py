"""The search for a fixed kernel: it maximises the evidence, given a chain's present terms.

This takes the place of sampling the kernel where there are too many rows for that.

The evidence is the marginal likelihood. The terms are ridge functions and boxes, each in a slot of
a padded array, and τ is the prior variance of their coefficients over the noise variance. A point
is the logs of the kernel's parameters and of τ, in one vector. A replica is a chain's copy at one
temperature, and a `Problem` holds the data and the prior.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.chain import ChainState, map_batch
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import build_columns, take
from bppr_jax.mcmc.warmup.optimiser import Evaluation, Objective, Parameters, best_start, optimise
from bppr_jax.model.gp.evidence import KernelData, log_evidence_without_gp
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import Problem


class _PresentTerms(NamedTuple):
    """What the search needs to know about a chain's terms."""

    sizes: Int[Array, " slots"]  # the number of inputs in each; zero marks a free slot
    uses_input: Bool[Array, "slots p"]
    tau: Array


class _Start(NamedTuple):
    """Where an optimisation starts, and the terms and the inputs that it has."""

    point: Array
    kept_terms: Bool[Array, " slots"]
    included: Bool[Array, " p"]


@dataclass(frozen=True, kw_only=True)
class KernelSearch:
    """The settings of the search. Calling it optimises the kernels of a batch of chains."""

    name: ClassVar[str] = "search"

    # An optional GP is dropped unless it raises the log evidence by `least_gain`.
    optional: bool = True
    least_gain: float = 3.0
    # The kernel is optimised on the first of the shuffled rows, and its start is chosen on fewer.
    fit_rows: int = 1024
    start_rows: int = 512
    # The first search tries keeping all the terms, and keeping only so many of the largest.
    few_ridges: tuple[int, ...] = (8, 3, 0)
    ridge_charge: float = 0.4  # for a term's inputs, as a share of what BIC would charge
    # Many length scales can fit noise. So among more columns than these, the first search also
    # tries a kernel on only the promising ones, and each included column costs `column_charge`.
    few_columns: int = 10
    column_charge: float = 1.0
    probes: int = 32  # the random vectors that estimate the gradient's traces
    first_steps: int = 15
    later_steps: int = 5
    tolerance: float = 0.5
    # A chain counts as improving until `patience` searches in a row have failed to raise its log
    # evidence by `least_rise`.
    patience: int = 3
    least_rise: float = 2.0
    # The inverse length scales and the roughness are log-normal a priori, with these sds of their
    # logs. Each inverse length scale also costs `scale_cost` times its value.
    scale_spread: float = 3.0
    scale_cost: float = 0.5
    roughness_spread: float = 1.0
    # With a greater variance, the covariance of GP plus noise could not be factorised.
    max_variance: float = 1e10

    def __call__(self, sampler: Sampler, no_sweeps: tuple[()], batch: Any) -> Any:
        """Return the chains with their new kernels, and the log evidence of each.

        `batch` holds their problems, proposal weights, keys and states. `no_sweeps` is unused, and
        gives this the signature of the function that samples a batch.
        """
        return map_batch(sampler, partial(self._update_chain, sampler), *batch)

    def log_evidence_of_gp_alone(self, problem: Problem, noise_floor: float, key: Array) -> Array:
        """Return the optimised log evidence of a model that has a GP and no terms."""
        no_columns = jnp.zeros((len(problem.whitened.y), 1))
        objective = self._objective(problem, no_columns, jnp.array(1e6), noise_floor)
        start = best_start(objective, jnp.log(problem.prior.tau_scale))
        return self._optimise(objective, start, self.first_steps, key).value

    def _update_chain(
        self,
        sampler: Sampler,
        problem: Problem,
        proposal_weights: ProposalWeights,
        key_data: Array,
        chain: ChainState,
    ) -> tuple[ChainState, Array]:
        """Optimise the kernel for the untempered replica's terms. All replicas take the result."""
        # The reversed key keeps these random numbers apart from the sweeps'.
        key = jax.random.wrap_key_data(key_data[::-1], impl="threefry2x32")
        structure, data = sampler.structure, problem.data
        terms, tau = take((chain.terms, chain.tau), chain.ladder.posterior_replica)
        reweighted = structure.residual.whiten_noise(problem, chain.unknowns)
        factors = reweighted.data.sqrt_weights / jnp.where(
            data.sqrt_weights > 0, data.sqrt_weights, 1.0
        )
        _, columns = build_columns(structure, problem, terms)
        objective = self._objective(
            reweighted,
            columns.T * factors[:, None],
            structure.ridge_prior.max_tau(data.num_rows),
            structure.residual.noise_floor,
        )
        one_hot_inputs = jax.nn.one_hot(terms.inputs, len(data.x), dtype=bool)
        uses_input = jnp.any(one_hot_inputs & terms.input_mask[..., None], axis=1)
        kernel, tau, is_kept, log_evidence = self._search(
            objective,
            reweighted,
            proposal_weights,
            Kernel.from_named(chain.unknowns),
            _PresentTerms(terms.size, uses_input, tau),
            key,
        )

        def for_all_replicas(array: Array) -> Array:
            kept = jnp.where(is_kept, array.T, 0).T
            return jnp.broadcast_to(kept, (chain.num_replicas, *kept.shape))

        chain = chain._replace(
            terms=jax.tree.map(for_all_replicas, terms),
            tau=jnp.full_like(chain.tau, tau),
            unknowns=chain.unknowns | kernel.named(),
        )
        return chain, log_evidence

    def _search(
        self,
        objective: Objective,
        problem: Problem,
        proposal_weights: ProposalWeights,
        kernel: Kernel,
        terms: _PresentTerms,
        key: Array,
    ) -> tuple[Kernel, Array, Array, Array]:
        """Return the new kernel and τ, which terms to keep with them, and their log evidence."""
        allowed, scales = problem.prior.allowed_inputs, kernel.inverse_length_scales
        has_many_columns = jnp.sum(allowed) > self.few_columns
        is_first_search = jnp.all(scales == 0)
        # A GP that was dropped is tried again, with a small variance.
        variances = jnp.where(jnp.any(kernel.variances > 0), kernel.variances, 0.1)
        present_point = jnp.log(jnp.hstack([scales, kernel.roughness, variances, terms.tau]))
        start = _Start(
            point=objective.clip(present_point),
            kept_terms=terms.sizes > 0,
            included=allowed & (~has_many_columns | (scales > 0)),
        )
        num_rounds = jnp.where(is_first_search, 1 + has_many_columns, 0)
        start = self._choose_start(
            objective, problem, proposal_weights, terms, key, num_rounds, start
        )
        objective = objective.keeping_terms(start.kept_terms)._replace(included=start.included)
        max_steps = jnp.where(is_first_search, 2, 1) * self.later_steps
        best = self._optimise(objective, start.point, max_steps, key)

        # Compare the result with the best model that has no GP, over a grid of τ.
        lowest = Parameters.from_vector(objective.lower_bounds).tau
        highest = Parameters.from_vector(objective.upper_bounds).tau
        taus = jnp.exp(jnp.linspace(lowest, highest, 100))
        without_gp = log_evidence_without_gp(objective.data, taus)
        without_gp += problem.prior.log_density_of_log_tau(taus)
        least_gain = self.least_gain if self.optional else -jnp.inf
        keeps_gp = (best.value - jnp.max(without_gp) > least_gain) & (problem.prior.max_terms > 0)
        kernel, tau = objective.kernel_and_tau(best.point)
        kernel = kernel._replace(variances=kernel.variances * keeps_gp)
        tau = jnp.where(keeps_gp, tau, taus[jnp.argmax(without_gp)])
        return kernel, tau, start.kept_terms, best.value

    def _choose_start(
        self,
        objective: Objective,
        problem: Problem,
        proposal_weights: ProposalWeights,
        terms: _PresentTerms,
        key: Array,
        num_rounds: Array,
        otherwise: _Start,
    ) -> _Start:
        """Optimise on fewer rows with all the terms, the largest few, and none. Return the best.

        The terms came first, and may have taken on what a GP does better. The evidence takes their
        directions as given, so each is charged for its inputs. The first round includes every
        column, and a second only those of the kept terms and those that the proposals favour. With
        no rounds, the result is `otherwise`.
        """
        small = objective._replace(data=objective.data.first_rows(self.start_rows))
        squares = small.data.sums_of_squares_by_term(len(terms.sizes), terms.tau)
        ranks = jnp.argsort(jnp.argsort(-squares))
        counts = jnp.array([len(ranks), *self.few_ridges])
        subsets = (terms.sizes > 0) & (ranks < counts[:, None])
        num_rows, weights = small.data.num_rows, proposal_weights.input_weights
        is_promising = (weights > problem.prior.input_weights).at[jnp.argmax(weights)].set(True)

        def try_subset(number: Array, best: tuple[Array, _Start]) -> tuple[Array, _Start]:
            is_kept, is_first_round = subsets[number % len(subsets)], number < len(subsets)
            is_in_kept_term = jnp.any(terms.uses_input & is_kept[:, None], axis=0)
            included = objective.included & (is_first_round | is_promising | is_in_kept_term)
            candidate = small.keeping_terms(is_kept)._replace(included=included)
            start = best_start(candidate, jnp.log(terms.tau))
            optimum = self._optimise(candidate, start, self.first_steps, key)
            residual_variance = jnp.exp(-2 * optimum.value / num_rows)
            charge = jnp.sum(is_kept * terms.sizes * jnp.log1p(squares / residual_variance)) / 2
            score = optimum.value - self.ridge_charge * charge * num_rows / problem.data.num_rows
            score -= self.column_charge * jnp.sum(included)
            tried = score, _Start(optimum.point, is_kept, included)
            return jax.tree.map(partial(jnp.where, score > best[0]), tried, best)

        # Later searches run this loop zero times. Under `vmap`, a branch would not spare the work.
        _, start = lax.fori_loop(0, num_rounds * len(subsets), try_subset, (-jnp.inf, otherwise))
        return start

    def _optimise(
        self, objective: Objective, start: Array, max_steps: Any, key: Array
    ) -> Evaluation:
        """Draw the probe vectors, and optimise from one start."""
        with jax.threefry_partitionable(True):
            probes = jax.random.rademacher(key, (len(objective.data.y), self.probes), float)
        return optimise(objective, start, probes, max_steps, self.tolerance)

    def _objective(
        self, problem: Problem, columns: Float[Array, "n d"], max_tau: Array, noise_floor: float
    ) -> Objective:
        """Return the objective on the first `fit_rows` rows, with all the allowed inputs."""

        def log_prior(included: Array, point: Array) -> Array:
            logs = Parameters.from_vector(point)
            typical_log_scale = -jnp.log(jnp.sum(included)) / 2 - 1
            deviations = (logs.inverse_length_scales - typical_log_scale) / self.scale_spread
            costs = deviations**2 / 2 + self.scale_cost * jnp.exp(logs.inverse_length_scales)
            roughness_cost = ((logs.roughness - 0.5) / self.roughness_spread) ** 2 / 2
            of_tau = problem.prior.log_density_of_log_tau(jnp.exp(logs.tau))
            return of_tau - jnp.sum(costs * included) - roughness_cost

        data, num_inputs = problem.data, len(problem.data.x)
        kernel_data = KernelData(
            data.x.T,
            problem.whitened.y,
            data.sqrt_weights,
            columns,
            noise_floor,
            data.known_variance,
        )
        total_weight = jnp.maximum(problem.whitened.total_precision, data.num_rows)
        max_variance = self.max_variance * data.num_rows / total_weight
        # In the order of `Parameters`.
        lowest = np.array([*[1e-7] * num_inputs, 0.05, *[1e-3] * 3, 1e-20])
        highest = jnp.array([*[100.0] * num_inputs, 20.0, *[max_variance] * 3, max_tau / 2])
        return Objective(
            data=kernel_data.first_rows(self.fit_rows),
            included=problem.prior.allowed_inputs,
            prior=log_prior,
            lower_bounds=jnp.log(lowest),
            upper_bounds=jnp.log(highest),
        )
