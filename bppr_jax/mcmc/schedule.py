"""Which moves a sampler makes, and how often.

A step first chooses a move by the entries' weights. A birth then takes a free slot, and any other
move takes an active one. If that slot holds a term that is not a ridge, the move is chosen again,
by the weights on that term's family.

A term of f is a ridge function or a box, and each of those two sorts is a family. A slot is a place
for one term in a padded array, and is active if it holds one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from bppr_jax.mcmc.moves import boxes, changes, guided, jumps, selection
from bppr_jax.mcmc.moves.proposal import Move
from bppr_jax.model.terms import TermFamily
from bppr_jax.model.terms.box import Boxes


class Entry(NamedTuple):
    """A move and its weights. Only the ratios between weights matter."""

    move: Move
    weight: float
    family_weights: tuple[tuple[str, float], ...] = ()  # pairs of a family's name and a weight

    def weight_on(self, family_name: str) -> float:
        """Return the move's weight once the chosen slot turns out to hold this family."""
        return dict(self.family_weights).get(family_name, 0.0)


Schedule = tuple[Entry, ...]


def with_family(
    schedule: Schedule,
    family: type[TermFamily],
    birth: Move,
    birth_weight: float,
    weights: Mapping[Move, float],
) -> Schedule:
    """Extend a schedule by the birth of a family's terms, and the moves that such a term makes.

    Those `weights` must add up to the schedule's own, less its births, and must give the family's
    death the `birth_weight`. A birth is then exactly as frequent as the death that reverses it.
    """
    entries = {entry.move: entry for entry in (*schedule, Entry(birth, birth_weight))}
    for move, weight in weights.items():
        entry = entries.get(move, Entry(move, 0))
        family_weights = *entry.family_weights, (family.name, weight)
        entries[move] = entry._replace(family_weights=family_weights)
    return tuple(entries.values())


# A move and its reverse (birth and death, add and drop) must have equal weights.
PAPER_MOVES: Schedule = (Entry(jumps.birth, 1), Entry(jumps.death, 1), Entry(changes.change, 1))
UNGUIDED_MOVES: Schedule = (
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
RIDGE_MOVES = (*UNGUIDED_MOVES, Entry(guided.guided_birth, 4), Entry(guided.guided_death, 4))
BIRTHS = jumps.birth, guided.guided_birth, boxes.box_birth


def with_boxes(schedule: Schedule) -> Schedule:
    """Extend a schedule of ridges' moves by those of boxes."""
    weights: dict[Move, float] = {changes.rescale: 14, boxes.box_death: 4}
    total = sum(entry.weight for entry in schedule if entry.move not in BIRTHS)
    edges: dict[Move, float] = {boxes.add_edge: 13, boxes.drop_edge: 13}
    weights[boxes.shift_edge] = total - sum(weights.values()) - sum(edges.values())
    return with_family(schedule, Boxes, boxes.box_birth, birth_weight=4, weights=weights | edges)


DEFAULT_MOVES = with_boxes(RIDGE_MOVES)
# Each schedule that has guided moves, without them.
WITHOUT_GUIDED_MOVES = {RIDGE_MOVES: UNGUIDED_MOVES, DEFAULT_MOVES: with_boxes(UNGUIDED_MOVES)}

# Saved files know a move by its name. A move that changes takes a new name, and the old one stays.
MOVES_BY_NAME = {entry.move.__name__: entry.move for entry in PAPER_MOVES + DEFAULT_MOVES}


def move_names(schedule: Schedule) -> list[str]:
    """Return the names of a schedule's moves, in order."""
    return [entry.move.__name__ for entry in schedule]
