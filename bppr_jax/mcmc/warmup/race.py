"""The race that chooses a chain's start, among entrants that are dispersed on purpose.

A single start can end in a mode of negligible mass, which a chain does not leave. So each entrant
runs for a chunk, and the one that best predicts left-out rows goes on. Every chain has a race of
its own, which keeps the chains independent, and their agreement informative.

A chunk is the sweeps in one call of the compiled sampler, and the terms of f are ridge functions
and boxes, each in a slot of a padded array. A `Problem` holds the data and the prior.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bppr_jax.mcmc.capacity import capacity, with_capacity
from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.initialisation.start import dispersed_chain
from bppr_jax.mcmc.initialisation.values import InitialValues
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure


@dataclass(frozen=True, kw_only=True)
class Race:
    """The settings of the race."""

    name: ClassVar[str] = "race"

    rounds: tuple[int, ...] = (4, 2)  # how many of the leading entrants run a chunk in each round

    def entrants(
        self,
        chain: ChainState,
        structure: Structure,
        problem: Problem,
        initial_values: InitialValues,
        key_data: np.ndarray,
    ) -> list[ChainState]:
        """Return the chain as it stands and then its rivals, all with the same number of slots."""
        rivals = [
            dispersed_chain(
                structure, problem, initial_values, key_data, number, chain.num_replicas
            )
            for number in range(1, self.rounds[0])
        ]
        num_slots = capacity(chain)
        return [chain, *(with_capacity(rival, num_slots) for rival in rivals)]


def score(log_densities: np.ndarray) -> float:
    """Return an entrant's mean leave-one-out log density over the second half of its chunk."""
    return float(np.nan_to_num(log_densities[len(log_densities) // 2 :].mean(), nan=-np.inf))
