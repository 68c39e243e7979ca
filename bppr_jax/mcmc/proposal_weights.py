"""What the moves propose from. It may depend on y, since every move corrects for its proposal."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Directions(NamedTuple):
    """A padded list of ridge directions: each one's number of inputs, those inputs and θ."""

    size: Int[Any, " count"]  # zero marks padding
    inputs: Int[Any, "count A"]
    direction: Float[Any, "count A"]

    @classmethod
    def padded(
        cls, directions: list[tuple[np.ndarray, np.ndarray]], count: int, input_slots: int
    ) -> "Directions":
        """Return `count` entries, starting with these pairs of design columns and their weights."""
        result = cls(
            size=np.zeros(count, np.int32),
            inputs=np.zeros((count, input_slots), np.int32),
            direction=np.zeros((count, input_slots)),
        )
        for index, (columns, weights) in enumerate(directions):
            result.size[index] = len(columns)
            result.inputs[index, : len(columns)] = columns
            result.direction[index, : len(columns)] = weights
        return result


class ProposalWeights(NamedTuple):
    """The numbers that shape proposals. They affect how fast a chain mixes, and not its target."""

    input_weights: Float[Any, " p"]  # the prior's, with more on inputs that a quick fit favours
    initial_directions: Directions  # from classical projection pursuit; some births are near them
    concentration: Float[Any, ""]  # κ, of the paper's change move
    size_smoothing: Float[Any, ""]  # ω₀; the larger, the less births copy other ridges' sizes
    input_smoothing: Float[Any, ""]  # υ₀; the larger, the less births favour the inputs in use
