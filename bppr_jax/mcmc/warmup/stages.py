"""What warm-up does before and after each chunk, and what it remembers meanwhile.

Under a `Search`, the ridges first have the data alone for a chunk that counts for nothing: a
kernel that came first would leave them nothing to find. The kernel is then fitted before each
whole chunk. A chain that still improves in its last chunk warms up for another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.mcmc.capacity import capacity
from bppr_jax.mcmc.chain import Chain, ChainInfo
from bppr_jax.mcmc.plan import Plan
from bppr_jax.mcmc.warmup.search import Search
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import Problem

# The share of a chain's slots that its rehearsal may fill.
REHEARSAL_SHARE = 0.75
# In posterior sds of log σ.
LEAST_FALL = 0.7


class Warmup(NamedTuple):
    extra: int = 0  # the iterations by which it has been prolonged
    refitted: bool = False  # whether the chain has had the refit that comes before its next chunk
    record: float = -math.inf  # the log evidence at the last refit that raised it clearly
    idle: int = 0  # the refits since that one

    @classmethod
    def rested(cls, search: Search | None) -> "Warmup":
        """For a kernel from fewer rows, over whose evidence that of more rows is no rise."""
        return cls(record=math.inf, idle=search.patience) if search else cls()

    def prolonged(self, plan: Plan) -> Plan:
        return plan._replace(num_warmup=plan.num_warmup + self.extra)

    def needs_refit(self, plan: Plan, sweep: int) -> bool:
        return not self.refitted and (not sweep or self.prolonged(plan).chunks_to_warm(sweep) > 0)

    def after_refit(self, search: Search, value: float) -> "Warmup":
        if value > self.record + search.least_rise:
            return self._replace(refitted=True, record=value, idle=0)
        return self._replace(refitted=True, idle=self.idle + 1)

    def after_chunk(self, plan: Plan, sweep: int, improving: Callable[[], bool]) -> "Warmup":
        own, chunk = self.prolonged(plan), plan.chunk_sweeps * plan.sweep_length
        may = own.chunks_to_warm(sweep) == 1 and own.num_warmup + chunk <= plan.max_warmup
        return self._replace(extra=self.extra + chunk * (may and improving()), refitted=False)

    def improving(self, search: Search | None, chain: Chain, info: ChainInfo, rows: Any) -> bool:
        """Whether a recent refit raised the evidence, or σ fell by more than it wanders."""
        if (
            search
            and self.idle < search.patience
            and Kernel.from_named(chain.latent).variances.any()
        ):
            return True
        first, second = (np.log(half).mean() for half in np.array_split(info.draw.sigma, 2))
        return bool((first - second) * np.sqrt(2 * rows) > LEAST_FALL)


def needs_rehearsal(chain: Chain, sweep: int) -> bool:
    return not sweep and not Kernel.from_named(chain.latent).rates.any()


def for_rehearsal(problem: Problem, chain: Chain) -> Problem:
    """The ridges stay within their slots, and do not know σ, which alone they might not reach."""
    most = np.minimum(problem.max_ridges, np.int32(REHEARSAL_SHARE * capacity(chain)))
    host: Any = np
    return problem._replace(max_ridges=host.asarray(most), known_variance=host.zeros(()))
