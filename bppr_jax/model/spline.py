"""The paper's modified natural spline, written as a hinge at t₀ and K - 1 smoothed hinges.

In the paper's notation, smoothed hinge l is (d_l - d_{l+1}) / 3(t_{l+1} - t_l), whose slope rises
from 0 to 1. These functions span the same space as the paper's d_l - d_K, are better conditioned,
and are exactly linear beyond the last knot. The sampler needs each of them (`ridge_basis`), while
prediction needs only their weighted sum (`ridge_function`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.small_matrices import at_most, positive_part
from bppr_jax.model.problem import CONTINUOUS, DUMMY


class PiecewiseCubic(NamedTuple):
    """A function of u, which is a sum of truncated cubics and hinges.

    A cubic is weight · (min(u, last_knot) - knot)₊³, and a hinge is weight · (u - knot)₊.
    """

    last_knot: Array
    cubics: list[tuple[Array, Array]]  # pairs of a weight and a knot
    hinges: list[tuple[Array, Array]]

    def __call__(self, u: Array) -> Array:
        capped = at_most(u, self.last_knot)
        pieces = [weight * positive_part(capped - knot) ** 3 for weight, knot in self.cubics]
        pieces += [weight * positive_part(u - knot) for weight, knot in self.hinges]
        return sum(pieces[1:], pieces[0])


class RidgeFunction(NamedTuple):
    """A ridge as a function of its projection u: coefficients · ridge_basis(u)."""

    kind: Array
    slope: Array  # the coefficient of an indicator or a line, and zero for a spline
    spline: PiecewiseCubic  # zero for an indicator or a line

    def __call__(self, u: Array) -> Array:
        return self.slope * _indicator_or_line(u, self.kind) + self.spline(u)


def spline_basis(u: Float[Array, " n"], knots: Float[Array, " K+2"]) -> Float[Array, "K n"]:
    """Evaluate the K basis functions of a spline at the projections u."""
    functions = jax.tree.map(lambda array: array[:, None], _basis_functions(knots))
    return functions(u)


def ridge_basis(u: Float[Array, " n"], kind: Array, knots: Array) -> Float[Array, "K n"]:
    """Evaluate a ridge's basis at the projections u. An indicator or a line fills only one row."""
    is_first_row = np.arange(len(knots) - 2)[:, None] == 0
    single_function = jnp.where(is_first_row, _indicator_or_line(u, kind), 0.0)
    return jnp.where(kind == CONTINUOUS, spline_basis(u, knots), single_function)


def ridge_function(kind: Array, knots: Array, coefficients: Array) -> RidgeFunction:
    """Return the weighted sum of a ridge's basis functions. The arrays may have leading axes.

    Neighbouring basis functions share a knot, so their cubics are gathered into one. All the
    divisions are done here, and evaluating the result needs none.
    """
    is_spline = (kind == CONTINUOUS)[..., None]
    knots = jnp.where(is_spline, knots, jnp.arange(knots.shape[-1], dtype=knots.dtype))
    slope = jnp.where(is_spline, 0.0, coefficients)[..., 0]
    coefficients = jnp.where(is_spline, coefficients, 0.0)
    (left_weights, _), (right_weights, right_knots) = _basis_functions(knots).cubics
    weights = coefficients * right_weights + jnp.roll(coefficients * left_weights, -1, axis=-1)
    cubics = [(weights[..., k], right_knots[..., k]) for k in range(right_knots.shape[-1])]
    last_knot = knots[..., -1]
    hinges = [
        (coefficients[..., 0], knots[..., 0]),
        (coefficients[..., 1:].sum(axis=-1), last_knot),
    ]
    return RidgeFunction(kind, slope, PiecewiseCubic(last_knot, cubics, hinges))


def _basis_functions(knots: Float[Array, "*slots K+2"]) -> PiecewiseCubic:
    """Return the K basis functions, which run along the last axis of the result's arrays."""
    last, left, right = knots[..., -1:], knots[..., :-2], knots[..., 1:-1]
    is_hinge = np.arange(left.shape[-1]) == 0
    # The plain hinge has no cubic part, and its gap t₁ - t₀ may be zero.
    weight = ~is_hinge / (3 * jnp.where(is_hinge, 1.0, right - left))
    cubics = [(weight / (last - left), left), (-weight / (last - right), right)]
    hinges = [(jnp.ones_like(left), jnp.where(is_hinge, left, last))]
    return PiecewiseCubic(last, cubics, hinges)


def _indicator_or_line(u: Array, kind: Array) -> Array:
    """Return u itself, or min(u, 1) for an indicator, whose u counts the categories that hold."""
    return jnp.where((kind == DUMMY) & (u > 1), 1.0, u)
