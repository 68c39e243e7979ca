"""The ridges of posterior draws, as functions of new inputs.

Each class is built by `of`, where `width` is the number of design columns and `xp` is an array
namespace. Calling it on a design matrix returns each ridge's value on each row. A term's `kind`
says whether it is a spline (CONTINUOUS), a line (DISCRETE), an indicator (DUMMY), or no ridge.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.model.problem import CONTINUOUS, DISCRETE, DUMMY
from bppr_jax.model.terms.base import StoredTerms


class SplineRidges(NamedTuple):
    """Ridges that are splines of a projection, as sums of truncated powers."""

    directions: Float[Any, "terms p"]
    first_knot: Float[Any, " terms"]
    first_slope: Float[Any, " terms"]  # of the hinge at the first knot
    inner_knots: Float[Any, "terms K"]
    cubic_weights: Float[Any, "terms K"]
    last_knot: Float[Any, " terms"]
    last_slope: Float[Any, " terms"]  # with which the cubic parts go on beyond the last knot

    @classmethod
    def of(cls, terms: StoredTerms, width: int, xp: Any = np) -> "SplineRidges":
        """Read stored terms. Those of other kinds become zero.

        Neighbouring basis functions of `spline.py` share a knot, so their cubics are gathered
        into one. All the divisions are done here, and evaluating the result needs none.
        """
        is_spline = (terms.kind == CONTINUOUS)[..., None]
        knots = xp.where(is_spline, terms.knots, np.arange(terms.knots.shape[-1], dtype=float))
        coefficients = xp.where(is_spline, terms.coefficients, 0.0)
        left, right, last = knots[..., 1:-2], knots[..., 2:-1], knots[..., -1:]
        scaled = coefficients[..., 1:] / (3 * (right - left))
        zero = xp.zeros_like(last)
        starting = xp.concatenate([scaled / (last - left), zero], axis=-1)
        ending = xp.concatenate([zero, scaled / (last - right)], axis=-1)
        return cls(
            directions=_directions(terms, width, xp),
            first_knot=knots[..., 0],
            first_slope=coefficients[..., 0],
            inner_knots=knots[..., 1:-1],
            cubic_weights=starting - ending,
            last_knot=knots[..., -1],
            last_slope=xp.sum(coefficients[..., 1:], axis=-1),
        )

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "terms m"]:
        projections = xp.asarray(self.directions) @ design.T
        inside = xp.minimum(projections, xp.asarray(self.last_knot[:, None]))
        hinge = xp.maximum(projections - self.first_knot[:, None], 0.0)
        values = self.first_slope[:, None] * hinge
        values = values + self.last_slope[:, None] * (projections - inside)
        for k in range(self.inner_knots.shape[1]):
            beyond = xp.maximum(inside - self.inner_knots[:, k, None], 0.0)
            values = values + self.cubic_weights[:, k, None] * beyond * beyond * beyond
        return values


class LinearRidges(NamedTuple):
    """Ridges that are no splines.

    If its inputs have too few distinct values for a spline, a ridge is linear. If they are all 0/1
    dummies, it is the indicator that at least one of them is 1.
    """

    directions: Float[Any, "terms p"]
    slopes: Float[Any, " terms"]
    # An indicator's projection counts its dummies that are 1, so it is cut off at 1.
    ceilings: Float[Any, " terms"]

    @classmethod
    def of(cls, terms: StoredTerms, width: int, xp: Any = np) -> "LinearRidges":
        """Read stored terms. Those of other kinds become zero."""
        is_indicator = terms.kind == DUMMY
        slopes = xp.where(is_indicator | (terms.kind == DISCRETE), terms.coefficients[..., 0], 0.0)
        return cls(_directions(terms, width, xp), slopes, xp.where(is_indicator, 1.0, np.inf))

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "terms m"]:
        projections = xp.asarray(self.directions) @ design.T
        ceilings = xp.asarray(self.ceilings[:, None])
        return self.slopes[:, None] * xp.where(projections > ceilings, ceilings, projections)


def _directions(terms: StoredTerms, width: int, xp: Any) -> Float[Any, "terms p"]:
    """Return each ridge's direction with an entry for every design column."""
    is_column = terms.inputs[..., None] == np.arange(width)
    return xp.sum(is_column * terms.weights[..., None], axis=-2)
