"""The paper's modified natural spline, written as a hinge at t₀ and K - 1 smoothed hinges.

In the paper's notation, smoothed hinge l is (d_l - d_{l+1}) / 3(t_{l+1} - t_l), whose slope rises
from 0 to 1. These functions span the same space as the paper's d_l - d_K, are better conditioned,
and are exactly linear beyond the last knot. The sampler needs each of them (`ridge_basis`), while
prediction needs only their weighted sum (`terms/fitted_ridges.py`).

A ridge's `kind` says whether it is a spline (CONTINUOUS), an indicator of categories (DUMMY), or
else a line.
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


def spline_basis(u: Float[Array, " n"], knots: Float[Array, " K+2"]) -> Float[Array, "K n"]:
    """Evaluate the K basis functions of a spline at the projections u."""
    functions = jax.tree.map(lambda array: array[:, None], _basis_functions(knots))
    return functions(u)


def ridge_basis(u: Float[Array, " n"], kind: Array, knots: Array) -> Float[Array, "K n"]:
    """Evaluate a ridge's basis at the projections u. An indicator or a line fills only one row."""
    is_first_row = np.arange(len(knots) - 2)[:, None] == 0
    single_function = jnp.where(is_first_row, _indicator_or_line(u, kind), 0.0)
    return jnp.where(kind == CONTINUOUS, spline_basis(u, knots), single_function)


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
