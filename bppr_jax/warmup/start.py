"""Where a chain begins."""

from typing import Any

import jax
import numpy as np

from bppr_jax.host.cores import one_blas_thread
from bppr_jax.host.settings import double_precision
from bppr_jax.mcmc.capacity import first_capacity, with_capacity
from bppr_jax.mcmc.chain import Chain, initial_chain
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure
from bppr_jax.warmup.pursuit import pursue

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
    return with_capacity(chain, first_capacity(structure, problem))


def _along_guides(problem: Problem, replicas: int) -> Ridge:
    """Large, smooth ridges along the directions of the best classical fit."""
    count = min(int(problem.guides.best), int(problem.max_ridges))
    shape = (1 - float(problem.prob_local)) / 2, 0.95, 0.8
    arrays: list[Any] = [each[:count] for each in problem.guides[:3]] + [
        np.full(count, each) for each in shape
    ]
    return jax.tree.map(lambda array: np.stack([array] * replicas), Ridge(*arrays))
