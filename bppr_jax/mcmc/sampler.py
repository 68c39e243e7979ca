"""The settings of a sampler that are fixed when it is compiled.

A step is one proposal for a term of f, and a sweep is a run of steps and then a Gibbs step. The
schedule lists the moves and their weights. τ scales the prior variance of the terms' coefficients,
and a replica is a chain's copy at one temperature.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from bppr_jax.mcmc.moves import changes, tau
from bppr_jax.mcmc.moves.proposal import Move
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.randomness import GibbsRandoms, StepRandoms, draw_sweep_randoms
from bppr_jax.mcmc.schedule import Schedule
from bppr_jax.model.structure import Structure


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The targets of the tuning in warm-up."""

    turn_rate: float = 0.3  # the acceptance rate of small changes of a ridge's direction
    swap_rate: float = 0.35  # that of swaps between neighbouring temperatures
    # However often it swaps, the hottest replica keeps as much information as this many rows.
    min_effective_rows: float = 10.0


class Sampler(NamedTuple):
    """Everything that a compiled sampler depends on, besides the shapes of its arrays."""

    structure: Structure
    schedule: Schedule
    tau_move: (
        str  # `tau.WALK` for a random walk in τ, or `tau.TRADE` to move it with the terms' sds
    )
    tuning: Tuning
    sweep_length: int  # the most steps, of one proposal each, between two Gibbs steps
    vectorized: bool = False  # whether chains run under `vmap`, where none can skip any work
    # A vectorized sweep loops over `sweep_length` steps even if it needs fewer. If this is given,
    # it is the length of that loop instead, which saves time when draws are hardly thinned.
    vectorized_steps: int | None = None
    one_function: bool = False  # whether a CPU is to compile the loop over steps as one function

    @property
    def moves(self) -> list[Move]:
        """Return the scheduled moves, in order."""
        return [entry.move for entry in self.schedule]

    def draw_randoms(
        self, key: Array, proposal_weights: ProposalWeights, num_steps: int, num_columns: int
    ) -> tuple[StepRandoms, GibbsRandoms]:
        """Draw the random numbers for a sweep whose basis matrix has `num_columns` columns."""
        # The paper's change of direction is power spherical, which is drawn from gamma variates.
        needs_gamma = changes.change in self.moves
        return draw_sweep_randoms(
            key,
            num_steps=num_steps,
            input_slots=self.structure.input_slots,
            num_inputs=len(proposal_weights.input_weights),
            num_columns=num_columns,
            concentration=proposal_weights.concentration if needs_gamma else None,
            # Terms other than ridges, such as boxes, need further random numbers.
            has_other_families=len(self.structure.families) > 1,
            walks_tau=self.tau_move == tau.WALK,
        )
