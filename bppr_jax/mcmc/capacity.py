"""The working capacity: how many slots a chain's arrays have.

Time per iteration grows with it and each value is compiled anew, so there are few. A chunk that
fills every slot is run again with more, from the same random numbers, and a chain that has lost
ridges goes back to fewer.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from bppr_jax.mcmc.chain import Chain
from bppr_jax.model.draw import active_first, pad_axis
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure

CAPACITIES = (12, 20, 32, 48, 72, 104, 150)
# Beside a sampled kernel there are few: room for so many, up to each mean of their prior.
FEW_RIDGES = ((2, 12), (4, 16))
# A chain goes back to a smaller capacity if it used at most this share of it.
FILL = 0.85


def capacity_for(count: int, least: int = 0) -> int:
    """The smallest capacity that holds `count` ridges, from a chain's first one on."""
    if 0 < least >= count:
        return least
    return next((size for size in CAPACITIES if size >= count), -(-count // 75) * 75)


def first_capacity(structure: Structure, problem: Problem) -> int:
    usual = structure.ridge_prior.usual_ridges
    if structure.residual.kernel_sampler:
        usual = next((room for mean, room in FEW_RIDGES if problem.mean_ridges <= mean), usual)
    # A constant y has no ridges, and is not worth a program of its own.
    return min(usual, capacity_for(int(problem.max_ridges) or usual))


def capacity(chain: Chain) -> int:
    return chain.ridges.size.shape[1]


def with_capacity(chain: Chain, slots: int) -> Chain:
    return chain._replace(ridges=jax.tree.map(lambda a: pad_axis(a, 1, slots), chain.ridges))


def grow(chain: Chain) -> Chain:
    return with_capacity(chain, capacity_for(capacity(chain) + 1))


def settle(chain: Chain, least: int, most_used: int) -> Chain:
    """Move the active ridges first, and give up the slots well beyond `most_used`.

    The ridges move whether or not slots are given up, so that the capacity changes no draw.
    """
    active = np.asarray(chain.ridges.active)
    needed = math.ceil(max(most_used, active.sum(axis=1).max()) / FILL)
    slots = min(capacity_for(needed, least), capacity(chain))
    if slots == capacity(chain) and np.all(active[:, :-1] >= active[:, 1:]):
        return chain
    return chain._replace(ridges=active_first(chain.ridges, active, slots))


def in_order(chain: Chain) -> Chain:
    """`settle`'s move, on a device, where the chain can then stay."""
    order = jnp.argsort(~chain.ridges.active, axis=1, stable=True)
    replicas = np.arange(len(order))[:, None]
    return chain._replace(ridges=jax.tree.map(lambda array: array[replicas, order], chain.ridges))
