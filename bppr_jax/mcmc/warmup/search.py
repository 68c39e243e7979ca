"""The search for a kernel: it maximises the kernel's posterior, given a chain's present terms.

It takes the place of sampling where there are too many rows. After warm-up the kernel is fixed.

The evidence is the marginal likelihood. The terms are ridge functions and boxes, each in a slot of
a padded array, and τ is the prior variance of their coefficients over the noise variance. A point
is the kernel's hyperparameters and τ, and a plain kernel has no projections, no warps and a
constant amplitude. A replica is a chain's copy at one temperature.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.chain import ChainState, map_batch
from bppr_jax.mcmc.gp.optimiser import Optimum, best_start, empty_memory, maximise
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import build_columns, take
from bppr_jax.model.gp.evidence import KernelData, log_evidence_without_gp
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.posterior import KernelPosterior, Point
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem
from bppr_jax.model.residual import TAU_FACTOR

# Zero projections are a saddle point, so their optimisation starts from normals with this sd.
PERTURBATION_SD = 0.1


class _PresentTerms(NamedTuple):
    """What the search needs to know about a chain's terms."""

    sizes: Int[Array, " slots"]  # the number of inputs in each; zero marks a free slot
    uses_input: Bool[Array, "slots p"]
    tau: Array


class _Candidate(NamedTuple):
    """An optimised kernel with the terms that it keeps, and the score by which it is chosen."""

    optimum: Optimum
    kept_terms: Bool[Array, " slots"]
    score: Array


@dataclass(frozen=True, kw_only=True)
class KernelSearch:
    """The settings of the search. Calling it optimises the kernels of a batch of chains."""

    name: ClassVar[str] = "search"

    hyperprior: Hyperprior
    # A GP that is optional is dropped unless it raises the log evidence by `least_gain`.
    optional: bool = True
    least_gain: float = 5.0
    # The kernel is optimised on the first of the shuffled rows, and its start is chosen on fewer.
    fit_rows: int = 1024
    start_rows: int = 256
    # The first search tries keeping all the terms, and keeping only so many of the largest.
    few_ridges: tuple[int, ...] = (4, 0)
    ridge_charge: float = 0.4  # for a term's inputs, as a share of what BIC would charge
    # An optimum, unlike a posterior, can fit noise with many hyperparameters. So among more columns
    # than these, the first search also tries a kernel on only the promising ones. Each included
    # column costs `column_charge` in a plain kernel, and `flexible_charge` more in any other.
    few_columns: int = 10
    column_charge: float = 1.0
    flexible_charge: float = 3.0
    # The most gradients for a start, and on all the rows in the first search and in later ones.
    start_steps: int = 25
    first_steps: int = 20
    later_steps: int = 8
    # A chain counts as improving until `patience` searches in a row have failed to raise its log
    # evidence by `least_rise`.
    patience: int = 1
    least_rise: float = 10.0

    def __call__(self, sampler: Sampler, no_sweeps: tuple[()], batch: Any) -> Any:
        """Return the chains with their new kernels, and the log evidence of each.

        `batch` holds their problems, proposal weights, keys and states. `no_sweeps` is unused, and
        gives this the signature of the function that samples a batch.
        """
        return map_batch(sampler, partial(self._update_chain, sampler), *batch)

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
        terms, tau, hyperparameters = take(
            (chain.terms, chain.tau, chain.hyperparameters), chain.ladder.posterior_replica
        )
        posterior = self._posterior(sampler, problem, chain, terms)
        one_hot_inputs = jax.nn.one_hot(terms.inputs, len(problem.data.x), dtype=bool)
        uses_input = jnp.any(one_hot_inputs & terms.input_mask[..., None], axis=1)

        # A kernel includes no column before its first search.
        is_first = ~jnp.any(hyperparameters.included)
        point = posterior.point(hyperparameters, tau)
        present = _Candidate(
            Optimum(point, jnp.zeros(()), empty_memory(point)), terms.active, jnp.array(-jnp.inf)
        )
        present_terms = _PresentTerms(terms.size, uses_input, tau)
        start, is_kept, _ = self._choose_start(
            posterior, proposal_weights, present_terms, key, is_first, present
        )
        posterior = posterior.with_data(posterior.data.keeping_terms(is_kept))
        max_steps = jnp.where(is_first, self.first_steps, self.later_steps)
        best = maximise(posterior, start.point, max_steps, start.memory)

        fixed, tau = self._fixed_kernel(posterior, best)
        unknowns = {name: fixed.get(name, array) for name, array in chain.unknowns.items()}
        chain = chain._replace(unknowns=unknowns)
        terms = jax.tree.map(lambda array: jnp.where(is_kept, array.T, 0).T, terms)
        terms, tau, hyperparameters = jax.tree.map(
            lambda array: jnp.broadcast_to(array, (chain.num_replicas, *array.shape)),
            (terms, jnp.minimum(tau, posterior.max_tau / 2), best.point.hyperparameters),
        )
        chain = chain._replace(terms=terms, tau=tau, hyperparameters=hyperparameters)
        return chain, best.log_evidence

    def _posterior(
        self, sampler: Sampler, problem: Problem, chain: ChainState, terms: Any
    ) -> KernelPosterior:
        """Return the kernel's posterior on the first `fit_rows` rows, given the terms and noise."""
        structure, data = sampler.structure, problem.data
        reweighted = structure.residual.whiten_noise(problem, chain.unknowns)
        sqrt_weights = reweighted.data.sqrt_weights
        factors = sqrt_weights / jnp.where(data.sqrt_weights > 0, data.sqrt_weights, 1.0)
        _, columns = build_columns(structure, problem, terms)
        kernel_data = KernelData(
            x=data.x.T,
            y=reweighted.whitened.y,
            sqrt_weights=sqrt_weights,
            columns=columns.T * factors[:, None],
            noise_floor=structure.residual.noise_floor,
            known_variance=data.known_variance,
        )
        max_tau = structure.ridge_prior.max_tau(data.num_rows)
        return KernelPosterior.of(
            self.hyperprior, problem.prior, kernel_data.first_rows(self.fit_rows), max_tau
        )

    def _choose_start(
        self,
        posterior: KernelPosterior,
        proposal_weights: ProposalWeights,
        terms: _PresentTerms,
        key: Array,
        is_first_search: Array,
        otherwise: _Candidate,
    ) -> _Candidate:
        """Optimise on fewer rows with all the terms, the largest few, and none. Return the best.

        The terms came first, and may have taken on what a GP does better. The evidence takes their
        directions as given, so each is charged for its inputs. The first round includes every
        column, and a second only those of the kept terms and those that the proposals favour. All
        those kernels are plain, and the last try makes the best of them flexible.
        """
        data, prior = posterior.data.first_rows(self.start_rows), posterior.prior
        squares = data.sums_of_squares_by_term(len(terms.sizes), terms.tau)
        ranks = jnp.argsort(jnp.argsort(-squares))
        subsets = (terms.sizes > 0) & (ranks < jnp.array([len(ranks), *self.few_ridges])[:, None])
        weights = proposal_weights.input_weights
        is_promising = (weights > prior.input_weights).at[jnp.argmax(weights)].set(True)
        num_plain = len(subsets) * (1 + (jnp.sum(prior.allowed_inputs) > self.few_columns))

        def try_candidate(number: Array, best: _Candidate) -> _Candidate:
            is_plain = number < num_plain
            is_kept = jnp.where(is_plain, subsets[number % len(subsets)], best.kept_terms)
            is_in_kept_term = jnp.any(terms.uses_input & is_kept[:, None], axis=0)
            included = (number < len(subsets)) | is_promising | is_in_kept_term
            small = posterior.with_data(data.keeping_terms(is_kept))
            start = jax.tree.map(
                partial(jnp.where, is_plain),
                best_start(small, included & prior.allowed_inputs),
                _perturbed(best.optimum.point, key),
            )
            max_steps = jnp.where(is_plain, 1, 3) * self.start_steps
            optimum = maximise(small, start, max_steps, empty_memory(start))

            residual_variance = jnp.exp(-2 * optimum.log_evidence / data.num_rows)
            bic = jnp.sum(is_kept * terms.sizes * jnp.log1p(squares / residual_variance)) / 2
            charge = self.ridge_charge * bic * data.num_rows / posterior.data.num_rows
            charge_by_column = self.column_charge + ~is_plain * self.flexible_charge
            charge += charge_by_column * jnp.sum(start.hyperparameters.included)
            tried = _Candidate(optimum, is_kept, optimum.log_evidence - charge)
            is_best = (tried.score > best.score) | (number == 0)
            return jax.tree.map(partial(jnp.where, is_best), tried, best)

        # Later searches run this loop zero times. Under `vmap`, a branch would not spare the work.
        return lax.fori_loop(0, is_first_search * (num_plain + 1), try_candidate, otherwise)

    def _fixed_kernel(
        self, posterior: KernelPosterior, best: Optimum
    ) -> tuple[dict[str, Float[Array, "..."]], Array]:
        """Return the chain's unknowns for an optimised kernel, and τ. The GP may be dropped."""
        taus = jnp.exp(jnp.linspace(jnp.log(1e-20), jnp.log(posterior.max_tau / 2), 100))
        without_gp = log_evidence_without_gp(posterior.data, taus)
        without_gp += posterior.prior.log_density_of_log_tau(taus)
        least_gain = self.least_gain if self.optional else -jnp.inf
        keeps_gp = best.log_evidence - jnp.max(without_gp) > least_gain

        kernel, tau = posterior.kernel_and_tau(best.point)
        tau_factor = self.hyperprior.tau_factor(posterior.prior, best.point.hyperparameters)
        unknowns = kernel._replace(variances=kernel.variances * keeps_gp).named()
        unknowns[TAU_FACTOR] = jnp.where(keeps_gp, tau_factor, 1.0)
        return unknowns, jnp.where(keeps_gp, tau, taus[jnp.argmax(without_gp)])


def _perturbed(point: Point, key: Array) -> Point:
    """Return a point near this one, whose kernel is not plain."""
    old = point.hyperparameters
    num_columns, num_projections = old.projections.shape
    values = normals(uniforms(key, num_columns * (num_projections + 1))).reshape(num_columns, -1)
    values *= PERTURBATION_SD * old.included[:, None]
    return point._replace(
        hyperparameters=old._replace(projections=values[:, 1:], warps=values[:, 0])
    )
