"""A draw of the ridges as a function, and host arrays of such draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.basis import Shape, term_weights
from bppr_jax.model.ridge import Ridge
from bppr_jax.model.structure import Structure


class Draw(NamedTuple):
    """f(x) = intercept + Σ coefficients · ridge_basis(weights · x[inputs], kind, knots).

    A box adds its first coefficient inside it. Its edges have knots for places, and weights for
    steepnesses.
    """

    sigma: Float[Array, "*batch"]
    tau: Float[Array, "*batch"]
    intercept: Float[Array, "*batch"]
    size: Int[Array, "*batch slots"]  # zero in a free slot, whose coefficients are zero too
    kind: Int[Array, "*batch slots"]
    inputs: Int[Array, "*batch slots A"]
    weights: Float[Array, "*batch slots A"]
    knots: Float[Array, "*batch slots K+2"]
    coefficients: Float[Array, "*batch slots K"]


def make_draw(
    structure: Structure,
    ridges: Ridge,
    shapes: Shape,
    beta: Array,
    level: Array,
    sigma: Array,
    tau: Array,
) -> Draw:
    """From the coefficients of the centred, transformed columns to those of the plain basis."""
    coefficients = jnp.sum(beta.reshape(shapes.mean.shape)[:, :, None] * shapes.transform, axis=1)
    return Draw(
        sigma=sigma,
        tau=tau,
        intercept=level - jnp.sum(coefficients * shapes.mean),
        size=ridges.size,
        kind=shapes.kind,
        inputs=ridges.inputs,
        weights=term_weights(structure, ridges, shapes.kind),
        knots=shapes.knots,
        coefficients=coefficients,
    )


def compact(draws: Draw) -> Draw:
    """Move the active ridges of each draw first, and cut the slots that no draw uses."""
    active = np.asarray(draws.size) > 0
    return active_first(draws, active, int(active.sum(axis=1).max(initial=1)))


def join_draws(parts: Sequence[Draw]) -> Draw:
    """Concatenate along the draw axis, padding the slots with zeros."""
    slots = max(part.size.shape[1] for part in parts)

    def concatenate(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([pad_axis(a, 1, slots) if a.ndim > 1 else a for a in arrays])

    return jax.tree.map(concatenate, *parts)


def active_first(tree: Any, active: np.ndarray, slots: int) -> Any:
    """Reorder the second axis of a tree's arrays, where they have one, and cut it to `slots`."""
    order = np.argsort(~active, axis=1, kind="stable")[:, :slots]
    rows = np.arange(len(order))[:, None]
    return jax.tree.map(lambda array: array[rows, order] if array.ndim > 1 else array, tree)


def pad_axis(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    """The array with zeros appended along one axis, up to `size`."""
    if array.shape[axis] == size:
        return array
    shape = list(array.shape)
    shape[axis] = size
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
