"""Boxes: terms that are constant between edges on a few inputs, and zero outside.

A box lies in a slot as a ridge does. Its `size` counts its edges, of which an input may have two.
Each edge's entry of `direction` is its cut: the share of that input's range that it takes away,
from below if positive and from above if negative. Its `roughness` sets how sharp the edges are.
A priori the edges are independent, with inputs by their weights and cuts uniform.
"""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# Prediction reads so many edges of a box.
MAX_EDGES = 6


@dataclass(frozen=True, kw_only=True)
class Boxes:
    name: ClassVar[str] = "boxes"

    mean: float = 0.02  # of the Poisson prior on their number
    size_decay: float = 1.0
    # An edge rises smoothly over a width that is log-uniform, in standard deviations of its input.
    log_widths: tuple[float, float] = (-7.0, -2.5)
    # A box has so many rows inside it, and as many outside, or it could pass for a few outliers.
    least_rows: int = 5

    def edge_prior(self, num_basis: int, most_inputs: float) -> np.ndarray:
        """The probability of 0, 1, ... edges. A draw keeps their places where a ridge has knots."""
        sizes = np.arange(1.0, min(MAX_EDGES, num_basis + 2) + 1)
        weights = np.r_[0.0, sizes**-self.size_decay * (sizes <= most_inputs)]
        return weights / weights.sum()

    def steepness(self, cuts: Array, roughness: Array) -> Array:
        """One over each edge's width, with the sign of its cut."""
        narrowest, widest = self.log_widths
        return jnp.sign(cuts) * jnp.exp((widest - narrowest) * roughness - widest)[..., None]


def places(cuts: Any, lowest: Any, highest: Any) -> Any:
    """Where the edges lie, on inputs with these ranges."""
    return lowest + (highest - lowest) * (cuts + (cuts < 0))


def cuts_at(places: Any, from_above: Any, lowest: Any, highest: Any) -> Any:
    """The inverse of `places`."""
    return np.clip((places - lowest) / (highest - lowest), 1e-9, 1 - 1e-9) - from_above


def inside(edges: Iterable[tuple[Array, Array, Array]]) -> Float[Array, "*rows"]:
    """1 in the box and 0 outside, from each edge's (values of its input, place, steepness)."""

    def rise(values: Array, place: Array, steepness: Array) -> Array:
        t = steepness * (values - place) + jnp.where(steepness == 0, 1.0, 0.5)
        t = jnp.where(t < 0, 0.0, jnp.where(t > 1, 1.0, t))
        return t * t * (3 - 2 * t)

    return functools.reduce(operator.mul, (rise(*edge) for edge in edges))
