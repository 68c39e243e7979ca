"""A chain's capacity, which is the number of slots for terms that its arrays have.

The time of a step grows with the capacity, and each value is compiled anew, so only a few values
are used. A chunk that fills every slot is run again with more slots and the same random numbers,
so the capacity never acts as a prior. A chain that has lost terms goes back to fewer slots.

A term is a ridge function or a box, and a slot is a place for one. A chunk is the run of iterations
in one call of the compiled sampler, and a replica is a chain's copy at one temperature.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from bppr_jax.mcmc.chain import ChainState
from bppr_jax.model.draw import active_first
from bppr_jax.model.padding import ceil_divide, pad_axis
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure

CAPACITIES = (12, 20, 32, 48, 72, 104, 150)
LARGE_CAPACITY_UNIT = 75  # any larger capacity is a multiple of this
# Beside a GP whose kernel is sampled there are few ridges, unless the prior expects more than this.
CAPACITY_BESIDE_SAMPLED_KERNEL, FEW_RIDGES = 16, 4
# A chain goes back to a smaller capacity if it would use at most this share of it.
MAX_SHARE_USED = 0.85


def capacity_for(num_terms: int, minimum: int = 0) -> int:
    """Return the smallest capacity that holds so many terms, or a given minimum if that does."""
    if minimum > 0 and num_terms <= minimum:
        return minimum
    for size in CAPACITIES:
        if num_terms <= size:
            return size
    return ceil_divide(num_terms, LARGE_CAPACITY_UNIT) * LARGE_CAPACITY_UNIT


def initial_capacity(structure: Structure, problem: Problem) -> int:
    """Return the capacity that a chain starts with, and never goes below."""
    usual = structure.ridge_prior.initial_capacity
    if structure.residual.hyperprior and problem.prior.mean_ridges <= FEW_RIDGES:
        usual = CAPACITY_BESIDE_SAMPLED_KERNEL
    max_terms = int(problem.prior.max_terms)
    # A constant y needs no slots, but is not worth a compiled function of its own.
    return min(usual, capacity_for(max_terms)) if max_terms else usual


def capacity(chain: ChainState) -> int:
    """Return the number of slots that each of the chain's replicas has."""
    return chain.terms.size.shape[1]


def with_capacity(chain: ChainState, num_slots: int) -> ChainState:
    """Return the chain with free slots appended, up to this number."""
    terms = jax.tree.map(lambda array: pad_axis(array, 1, num_slots), chain.terms)
    return chain._replace(terms=terms)


def grow(chain: ChainState) -> ChainState:
    """Return the chain with the next larger capacity."""
    return with_capacity(chain, capacity_for(capacity(chain) + 1))


def shrink(chain: ChainState, minimum: int, most_used: int) -> ChainState:
    """Move the terms to the first slots, and drop the slots well beyond the `most_used` lately.

    The terms move whether or not any slot is dropped, so that the capacity changes no draw.
    """
    active = np.asarray(chain.terms.active)
    needed = math.ceil(max(most_used, active.sum(axis=1).max()) / MAX_SHARE_USED)
    num_slots = min(capacity_for(needed, minimum), capacity(chain))
    is_in_order = np.all(active[:, :-1] >= active[:, 1:])
    if num_slots == capacity(chain) and is_in_order:
        return chain
    return chain._replace(terms=active_first(chain.terms, active, num_slots))


def terms_first(chain: ChainState) -> ChainState:
    """Reorder the slots as `shrink` does, but in JAX, so that the chain can stay on its device."""
    order = jnp.argsort(~chain.terms.active, axis=1, stable=True)
    replicas = np.arange(len(order))[:, None]
    return chain._replace(terms=jax.tree.map(lambda array: array[replicas, order], chain.terms))
