"""Boxes: terms that are constant between edges on a few inputs, and zero outside.

An edge bounds one input from below or from above, so an input may have two edges. The term rises
smoothly over a short distance at each edge, so that f has a gradient everywhere. A priori the
edges are independent: each has an input chosen by the input weights, and a uniform cut.

In a `Draw`, a box's `knots` are the locations of its edges, its `weights` are their steepnesses,
and its first coefficient is its height.

Boxes are kept in the same arrays as ridge functions, where a slot is the place of one term and has
room for A inputs. A `Term` holds the sampler's form of a term, and a `Draw` the stored form.
"""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.numerics.second_forms import entry
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.terms.base import (
    Basis,
    ColumnChange,
    ColumnLabel,
    Description,
    StoredTerm,
    StoredTerms,
    Term,
    TermFamily,
)

BOX = 3  # its code in `Draw.kind`
MAX_EDGES = 6


class Box(NamedTuple):
    """The parameters of a box, or of a padded array of boxes."""

    num_edges: Int[Array, "*slots"]
    inputs: Int[Array, "*slots A"]  # the design column of each edge
    # The share of its input's range that each edge cuts off: from below if the cut is positive,
    # and from above if it is negative.
    cuts: Float[Array, "*slots A"]
    sharpness: Float[Array, "*slots"]  # of all the edges, from 0 (widest) to 1 (narrowest)

    @classmethod
    def from_term(cls, term: Term) -> "Box":
        """Read the box that a slot holds."""
        return cls(term.size, term.inputs, cuts=term.direction, sharpness=term.roughness)

    def into(self, term: Term) -> Term:
        """Write the box into a slot, which keeps the prior scale of its coefficient."""
        return term._replace(
            size=self.num_edges, inputs=self.inputs, direction=self.cuts, roughness=self.sharpness
        )


class BoxPrior(NamedTuple):
    """The numbers of the prior on boxes."""

    mean_boxes: Float[Any, ""]  # of the Poisson prior on their number
    size_probabilities: Float[Any, " edges+1"]  # that a box has 0, 1, ... edges


class FittedBoxes(NamedTuple):
    """Stored boxes as functions of new inputs."""

    inputs: Int[Any, "terms edges"]  # the design column of each edge
    locations: Float[Any, "terms edges"]
    steepnesses: Float[Any, "terms edges"]
    heights: Float[Any, " terms"]

    @classmethod
    def of(cls, terms: StoredTerms, width: int, xp: Any = np) -> "FittedBoxes":
        """Read stored terms. Those of other kinds become zero."""
        edges = slice(min(terms.knots.shape[-1], terms.inputs.shape[-1], MAX_EDGES))
        return cls(
            inputs=xp.minimum(terms.inputs[..., edges], width - 1).astype(int),
            locations=terms.knots[..., edges],
            steepnesses=terms.weights[..., edges],
            heights=xp.where(terms.kind == BOX, terms.coefficients[..., 0], 0.0),
        )

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "terms m"]:
        values = self.heights[:, None]
        for edge in range(self.inputs.shape[1]):
            inputs = xp.take(design.T, xp.asarray(self.inputs[:, edge]), axis=0)
            location, steepness = self.locations[:, edge, None], self.steepnesses[:, edge, None]
            values = values * smooth_step(inputs, location, xp.asarray(steepness), xp)
        return values


@dataclass(frozen=True, kw_only=True)
class Boxes(TermFamily):
    """The family of boxes."""

    name = "boxes"
    singular = "box"
    code = 1
    kinds: ClassVar[Mapping[int, str]] = {BOX: "box"}
    fitted_types: ClassVar[Mapping[int, Any]] = {BOX: FittedBoxes}

    mean: float = 0.02  # of the Poisson prior on the number of boxes
    size_decay: float = 1.0  # k edges have a prior probability proportional to k ** -size_decay
    # The width over which an edge rises is log-uniform, in standard deviations of its input.
    log_widths: tuple[float, float] = (-7.0, -2.5)
    # A box needs this many rows inside it, and as many outside, or it could fit a few outliers.
    least_rows: int = 5

    def prior_arrays(self, prior: Any, num_allowed_inputs: int) -> BoxPrior:
        """Return the mean number of boxes, and the probability of each number of edges."""
        # A draw keeps the edges' locations in the K + 2 entries that a ridge has for its knots.
        sizes = np.arange(1.0, min(MAX_EDGES, prior.num_basis + 2) + 1)
        weights = sizes**-self.size_decay
        if prior.max_inputs < num_allowed_inputs:
            weights[sizes > prior.max_inputs] = 0.0
        weights = np.r_[0.0, weights]
        is_single_index_model = prior.max_ridges == 1
        mean_boxes = 0.0 if is_single_index_model else self.mean
        return BoxPrior(np.asarray(mean_boxes, float), weights / weights.sum())

    def basis(self, problem: Problem, term: Term, ridge_prior: RidgePrior, num_basis: int) -> Basis:
        """Return the box's one column: each training row's membership of it, from 0 to 1."""
        data, box = problem.data, Box.from_term(term)
        max_edges = len(box_prior(problem).size_probabilities) - 1
        inputs, steepnesses = box.inputs[:max_edges], self._steepnesses(box)
        lowest, highest = (entry(bounds, inputs) for bounds in data.column_ranges)
        locations = edge_locations(box.cuts[:max_edges], lowest, highest)
        membership = soft_membership(
            (entry(data.x, inputs[edge]), locations[edge], steepnesses[edge])
            for edge in range(max_edges)
        )
        rows_inside = jnp.sum(membership * data.row_mask)
        rows_on_smaller_side = jnp.minimum(rows_inside, data.num_rows - rows_inside)
        is_first_column = np.arange(num_basis)[:, None] == 0
        return Basis(
            values=jnp.where(is_first_column, membership, 0.0),
            num_columns=jnp.int32(1),
            is_spline=jnp.bool_(False),
            kind=jnp.int32(BOX),
            knots=jnp.pad(locations, (0, num_basis + 2 - max_edges)),
            valid=rows_on_smaller_side > self.least_rows - 0.5,
        )

    def stored_weights(self, terms: Term, kinds: Array) -> Float[Array, "*slots A"]:
        return self._steepnesses(Box.from_term(terms))

    def _steepnesses(self, box: Box) -> Float[Array, "*slots A"]:
        """Return one over each edge's width, with the sign of its cut; 0 for an unused edge."""
        log_narrowest, log_widest = self.log_widths
        log_steepness = (log_widest - log_narrowest) * box.sharpness - log_widest
        return jnp.sign(box.cuts) * jnp.exp(log_steepness)[..., None]

    @classmethod
    def smoothed_weights(cls, weights: np.ndarray, steepest: np.ndarray) -> np.ndarray:
        """Return the edges' steepnesses, limited to `steepest` in size."""
        return np.clip(weights, -steepest, steepest)

    @classmethod
    def describe(
        cls, term: StoredTerm, labels: Sequence[ColumnLabel], design: np.ndarray
    ) -> Description:
        """Write the conditions that hold inside the box. The projection is 1 there, and else 0."""
        locations, steepnesses = term.knots[: len(term.inputs)], term.weights
        conditions = []
        for column in np.unique(term.inputs):
            on_column = term.inputs == column
            lower_edges = locations[on_column & (steepnesses > 0)]
            upper_edges = locations[on_column & (steepnesses < 0)]
            conditions.append(_condition(labels[column], lower_edges, upper_edges))
        is_inside = np.all((design[:, term.inputs] - locations) * steepnesses > 0, axis=1)
        return Description(" and ".join(conditions), is_inside.astype(float))

    @classmethod
    def transfer(cls, term: Term, change: ColumnChange) -> Term:
        """Keep each edge between the same two old rows."""
        box = Box.from_term(term)
        cuts: Any = np.array(box.cuts)
        for edge, column in enumerate(box.inputs[: box.num_edges]):
            old = change.old_design[:, column]
            new = change.new_design[:, change.new_columns[column]]
            old_location = edge_locations(cuts[edge], old.min(), old.max())
            location = np.interp(old_location, np.sort(old), np.sort(new[: len(old)]))
            cuts[edge] = cuts_at(location, cuts[edge] < 0, new.min(), new.max())
        return box._replace(cuts=cuts).into(term)


def box_prior(problem: Problem) -> BoxPrior:
    """Return the numbers of a problem's prior on boxes."""
    return problem.prior.by_family[Boxes.name]


def edge_locations(cuts: Any, lowest: Any, highest: Any) -> Any:
    """Return where the edges with these cuts lie, on inputs with these ranges."""
    share_below = cuts + (cuts < 0)
    return lowest + (highest - lowest) * share_below


def cuts_at(locations: Any, is_upper_edge: Any, lowest: Any, highest: Any) -> Any:
    """Return the cuts of edges at these locations: the inverse of `edge_locations`."""
    share_below = np.clip((locations - lowest) / (highest - lowest), 1e-9, 1 - 1e-9)
    return share_below - is_upper_edge


def soft_membership(edges: Iterable[tuple[Array, Array, Array]]) -> Float[Array, "*rows"]:
    """Return 1 for the rows inside a box and 0 for those outside, with a smooth step between.

    Each edge is given as (the values of its input, its location, its steepness).
    """
    return functools.reduce(operator.mul, (smooth_step(*edge, jnp) for edge in edges))


def smooth_step(values: Any, location: Any, steepness: Any, xp: Any) -> Any:
    """Return one edge's factor, which is half way from 0 to 1 at the edge's location.

    An unused edge has steepness 0, and gives 1.
    """
    t = steepness * (values - location) + xp.where(steepness == 0, xp.ones_like(steepness), 0.5)
    t = xp.where(t < 0, 0.0, xp.where(t > 1, 1.0, t))
    return t * t * (3 - 2 * t)


def _condition(label: ColumnLabel, lower_edges: np.ndarray, upper_edges: np.ndarray) -> str:
    """Write what a box's edges on one column require, such as "0.2 < x1 < 0.5"."""
    if label.is_dummy:
        return label.name if len(lower_edges) else f"not {label.name}"
    if not len(upper_edges):
        return f"{label.name} > {label.format_value(lower_edges.max())}"
    below_upper = f"{label.name} < {label.format_value(upper_edges.min())}"
    if not len(lower_edges):
        return below_upper
    return f"{label.format_value(lower_edges.max())} < {below_upper}"
