"""What warm-up does before and after each chunk, and what it remembers in between.

Before its first chunk, a chain with a sampled kernel may have a race to choose its start.
If the kernel is to be fixed, the terms first have the data to themselves in a pilot run, since a GP
that came first would leave them nothing to find. The kernel is then optimised before each whole
chunk. In any fit, a chain that is still improving in its last chunk warms up for one more.

A chunk is the sweeps in one call of the compiled sampler, and a sweep is a run of iterations that
ends in a Gibbs step. The terms are ridge functions and boxes, each in a slot of a padded array. A
search is one optimisation of the GP's kernel, by its marginal likelihood or evidence. σ is the
noise's sd.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.chain import ChainInfo, ChainState
from bppr_jax.mcmc.plan import Plan
from bppr_jax.mcmc.warmup.search import KernelSearch
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import Problem

# The share of a chain's slots that its pilot run or its race may fill.
PILOT_SHARE = 0.75
# A chain is improving if log σ falls by this many posterior sds between the halves of a chunk.
MIN_FALL_OF_SIGMA = 0.7


class Warmup(NamedTuple):
    """The state of a chain's warm-up."""

    extra_iterations: int = 0  # by which it has been extended
    is_optimised: bool = False  # whether the next chunk's race or search has been made
    best_log_evidence: float = -math.inf  # from the last search that raised it clearly
    stalled_searches: int = 0  # the searches since that one

    @classmethod
    def after_new_rows(cls, search: KernelSearch | None) -> "Warmup":
        """Return the state for a chain that keeps its kernel when rows are added.

        The old evidence is not comparable with that of more rows, so no search counts as a rise.
        """
        if search is None:
            return cls(is_optimised=True)
        return cls(best_log_evidence=math.inf, stalled_searches=search.patience)

    def extended(self, plan: Plan) -> Plan:
        """Return the plan with this chain's extra iterations of warm-up."""
        return plan._replace(num_warmup=plan.num_warmup + self.extra_iterations)

    def needs_preparing(self, plan: Plan, sweep: int, is_fixed: bool) -> bool:
        """Return whether a race or a search is due before the chunk that starts at this sweep."""
        is_due = sweep == 0 or (is_fixed and self.extended(plan).warmup_chunks_left(sweep) > 0)
        return is_due and not self.is_optimised

    def after_search(self, search: KernelSearch, log_evidence: float) -> "Warmup":
        """Return the state after a search that reached this log evidence."""
        if log_evidence > self.best_log_evidence + search.least_rise:
            return self._replace(
                is_optimised=True, best_log_evidence=log_evidence, stalled_searches=0
            )
        return self._replace(is_optimised=True, stalled_searches=self.stalled_searches + 1)

    def after_chunk(self, plan: Plan, sweep: int, is_improving: Callable[[], bool]) -> "Warmup":
        """Return the state after the chunk that started at this sweep, extended if need be."""
        extended, extra_iterations = self.extended(plan), self.extra_iterations
        was_last_chunk = extended.warmup_chunks_left(sweep) == 1
        may_extend = extended.num_warmup + plan.chunk_iterations <= plan.max_warmup
        if was_last_chunk and may_extend and is_improving():
            extra_iterations += plan.chunk_iterations
        return self._replace(extra_iterations=extra_iterations, is_optimised=False)

    def is_improving(
        self, search: KernelSearch | None, chain: ChainState, info: ChainInfo, num_rows: Any
    ) -> bool:
        """Return whether a recent search raised the evidence, or σ fell clearly in this chunk."""
        has_recent_rise = search is not None and self.stalled_searches < search.patience
        if has_recent_rise and Kernel.from_named(chain.unknowns).variances.any():
            return True
        first, second = (np.log(half).mean() for half in np.array_split(info.draw.sigma, 2))
        # The posterior sd of log σ is about 1 / √(2n).
        return bool((first - second) * np.sqrt(2 * num_rows) > MIN_FALL_OF_SIGMA)


def needs_pilot_run(chain: ChainState, sweep: int) -> bool:
    """Return whether a chain has neither run yet, nor taken over a kernel from an earlier fit."""
    return sweep == 0 and not Kernel.from_named(chain.unknowns).inverse_length_scales.any()


def pilot_problem(problem: Problem, chain: ChainState) -> Problem:
    """Return the problem for a pilot run.

    σ is treated as unknown, since the terms alone might not be able to reach a known one.
    """
    return within_capacity(problem, chain).with_data(known_variance=np.zeros(()))


def within_capacity(problem: Problem, chain: ChainState) -> Problem:
    """Return the problem with a limit on terms, under which the chain cannot run out of slots."""
    max_terms = np.minimum(problem.prior.max_terms, np.int32(PILOT_SHARE * capacity(chain)))
    return problem.with_prior(max_terms=np.asarray(max_terms))
