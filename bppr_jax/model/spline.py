"""The paper's modified natural spline, as a hinge at t₀ and K - 1 smoothed hinges.

Function l is (d_l - d_{l+1}) / 3(t_{l+1} - t_l), whose slope rises from 0 to 1. These span the
same space as the paper's d_l - d_K, are better conditioned, and are exactly linear beyond the last
knot. The sampler takes them one by one, and prediction as a weighted sum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.smallmath import at_most, positive
from bppr_jax.model.problem import CONTINUOUS, DUMMY


class Curve(NamedTuple):
    """Σ weight (min(u, end) - knot)₊³ + Σ weight (u - knot)₊, from pairs (weight, knot)."""

    end: Array
    cubics: list[tuple[Array, Array]]
    ramps: list[tuple[Array, Array]]

    def __call__(self, u: Array) -> Array:
        inside = at_most(u, self.end)
        terms = [weight * positive(inside - knot) ** 3 for weight, knot in self.cubics]
        terms += [weight * positive(u - knot) for weight, knot in self.ramps]
        return sum(terms[1:], terms[0])


class RidgeFunction(NamedTuple):
    """coefficients · ridge_basis(u), with like terms gathered so that no row costs a division."""

    kind: Array
    slope: Array  # of an indicator or a line
    curve: Curve

    def __call__(self, u: Array) -> Array:
        return self.slope * _single(u, self.kind) + self.curve(u)


def _functions(knots: Float[Array, "*slots K+2"]) -> Curve:
    """The K functions, along the last axis."""
    end, left, right = knots[..., -1:], knots[..., :-2], knots[..., 1:-1]
    hinge = np.arange(left.shape[-1]) == 0
    # The hinge has no cubic part, and its gap t₁ - t₀ may be zero.
    weight = ~hinge / (3 * jnp.where(hinge, 1.0, right - left))
    cubics = [(weight / (end - left), left), (-weight / (end - right), right)]
    return Curve(end, cubics, [(jnp.ones_like(left), jnp.where(hinge, left, end))])


def spline_basis(u: Float[Array, " n"], knots: Float[Array, " K+2"]) -> Float[Array, "K n"]:
    return jax.tree.map(lambda array: array[:, None], _functions(knots))(u)


def ridge_basis(u: Float[Array, " n"], kind: Array, knots: Array) -> Float[Array, "K n"]:
    """A ridge's basis at its projections; indicators and lines fill the first row alone."""
    first = np.arange(len(knots) - 2)[:, None] == 0
    single = jnp.where(first, _single(u, kind), 0.0)
    return jnp.where(kind == CONTINUOUS, spline_basis(u, knots), single)


def ridge_function(kind: Array, knots: Array, coefficients: Array) -> RidgeFunction:
    """For any leading axes. Neighbouring basis functions share a knot, and so a cubic."""
    spline = (kind == CONTINUOUS)[..., None]
    knots = jnp.where(spline, knots, jnp.arange(knots.shape[-1], dtype=knots.dtype))
    slope = jnp.where(spline, 0.0, coefficients)[..., 0]
    coefficients = jnp.where(spline, coefficients, 0.0)
    (left, _), (right, at) = _functions(knots).cubics
    weights = coefficients * right + jnp.roll(coefficients * left, -1, axis=-1)
    cubics = [(weights[..., k], at[..., k]) for k in range(at.shape[-1])]
    end = knots[..., -1]
    ramps = [(coefficients[..., 0], knots[..., 0]), (coefficients[..., 1:].sum(axis=-1), end)]
    return RidgeFunction(kind, slope, Curve(end, cubics, ramps))


def _single(u: Array, kind: Array) -> Array:
    return jnp.where((kind == DUMMY) & (u > 1), 1.0, u)
