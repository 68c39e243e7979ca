"""Which moves a sampler makes, and how often."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from bppr_jax.mcmc.moves import boxes, changes, guided, jumps, selection
from bppr_jax.mcmc.moves.proposal import Move
from bppr_jax.mcmc.moves.tau import TauMove, trade_tau, walk_tau
from bppr_jax.mcmc.randomness import GibbsNoise, StepNoise, sweep_noise
from bppr_jax.model.structure import Structure


class Entry(NamedTuple):
    move: Move
    weight: float
    on_box: float = 0.0  # its weight once a step that is no birth has chosen a box


Schedule = tuple[Entry, ...]

# A move and its reverse (birth and death, add and drop) must have equal weights.
PAPER_MOVES: Schedule = (Entry(jumps.birth, 1), Entry(jumps.death, 1), Entry(changes.change, 1))
RICH_MOVES: Schedule = (
    Entry(jumps.birth, 10),
    Entry(jumps.death, 10),
    Entry(jumps.replace, 4),
    Entry(changes.turn, 30),
    Entry(changes.slide, 10),
    Entry(changes.rescale, 8),
    Entry(changes.flip, 3),
    Entry(selection.add, 11),
    Entry(selection.drop, 11),
    Entry(selection.swap, 3),
)
GUIDED_MOVES: Schedule = (*RICH_MOVES, Entry(guided.guided_birth, 4), Entry(guided.guided_death, 4))
# The weights on a box add up to those on a ridge, less the births.
BOX_MOVES: Schedule = (
    *(each._replace(on_box=14 * (each.move is changes.rescale)) for each in GUIDED_MOVES),
    Entry(boxes.box_birth, 4),
    Entry(boxes.box_death, 0, 4),
    Entry(boxes.shift_edge, 0, 50),
    Entry(boxes.add_edge, 0, 13),
    Entry(boxes.drop_edge, 0, 13),
)
BIRTHS = jumps.birth, guided.guided_birth, boxes.box_birth

# Files know a move by its name. One whose behaviour changes takes a new name, and the old stays.
MOVES = {entry.move.__name__: entry.move for entry in PAPER_MOVES + BOX_MOVES}
TAU_MOVES = {"walk": TauMove(each_step=walk_tau), "trade": TauMove(each_sweep=trade_tau)}


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What warm-up aims at."""

    turn_rate: float = 0.3  # the share of turns accepted
    swap_rate: float = 0.35  # and of swaps between neighbouring temperatures
    # However freely it swaps, the hottest replica keeps the weight of this many rows.
    min_effective_rows: float = 10.0


class Sampler(NamedTuple):
    """All that is fixed when a sampler is compiled, besides the shapes of its arrays."""

    structure: Structure
    schedule: Schedule
    tau_move: TauMove
    tuning: Tuning
    sweep_length: int  # the most iterations between two Gibbs steps
    vectorized: bool = False  # under `vmap`, where no chain can skip work that another needs
    steps: int | None = None  # that a sweep runs there, if none needs the whole sweep length
    one_function: bool = False  # whether a CPU is to run the loop over steps as that

    def noise(
        self, key: Array, steps: int, inputs: int, columns: int, concentration: Array
    ) -> tuple[StepNoise, GibbsNoise]:
        """A sweep's random numbers. Only the paper's change move needs a gamma variable."""
        kappa = concentration if any(e.move is changes.change for e in self.schedule) else None
        return sweep_noise(key, steps, self.structure.input_slots, inputs, columns, kappa)


def move_names(schedule: Schedule) -> list[str]:
    return [entry.move.__name__ for entry in schedule]
