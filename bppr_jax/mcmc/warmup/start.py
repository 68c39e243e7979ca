"""Where a chain begins."""

from typing import Any

import jax
import numpy as np

from bppr_jax.mcmc.capacity import capacity, capacity_for, first_capacity, with_capacity
from bppr_jax.mcmc.chain import Chain, initial_chain
from bppr_jax.mcmc.warmup.pursuit import pursue
from bppr_jax.model.guides import Guides
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure
from bppr_jax.run.host.cores import one_blas_thread
from bppr_jax.run.host.settings import double_precision

INIT_STRATEGIES = ("empty", "pursuit", "guided")
WARM_RIDGES = 12


def start_chain(
    structure: Structure, problem: Problem, key: np.ndarray, replicas: int, strategy: str
) -> Chain:
    """From no ridges, or from a projection pursuit fit that is the chain's own."""
    chain = initial_chain(structure, problem, replicas)
    count = min(WARM_RIDGES, int(problem.max_ridges), int(problem.num_rows) // 20)
    if strategy == "pursuit" and count:
        # The reversed key keeps these random numbers apart from the chain's.
        with double_precision(), one_blas_thread():
            found = pursue(structure, WARM_RIDGES, problem, key[::-1], count)
            ridges, draw = jax.device_get(found)
        ridges, tau = jax.tree.map(lambda a: np.stack([a] * replicas), (ridges, draw.tau))
        chain = chain._replace(ridges=ridges, tau=tau)
    if strategy == "guided":
        chain = chain._replace(ridges=_along_guides(problem, replicas))
    return with_capacity(chain, capacity_for(capacity(chain), first_capacity(structure, problem)))


def _along_guides(problem: Problem, replicas: int) -> Ridge:
    """The boxes of the best classical fit, and large, smooth ridges along its directions."""

    def terms(guides: Guides, box: int) -> Ridge:
        count = int(guides.best)
        shape = (1 - float(problem.prob_local)) / 2, 0.95, 0.95 if box else 0.8, np.int32(box)
        arrays: list[Any] = [each[:count] for each in guides[:3]]
        arrays += [np.full(count, each) for each in shape]
        return Ridge(*arrays)

    def joined(*arrays: np.ndarray) -> np.ndarray:
        return np.stack([np.concatenate(arrays)[: int(problem.max_ridges)]] * replicas)

    return jax.tree.map(joined, terms(problem.box_guides, 1), terms(problem.guides, 0))
