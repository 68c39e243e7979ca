"""A posterior draw of the terms of f, in the form that prediction and saved files use.

A term is a ridge function or a box, and its family says which. A slot is a place for one term in
the padded arrays, with room for A inputs and K basis functions. σ is the noise's sd, and τ scales
the prior variance of the coefficients.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.basis import BlockSpec
from bppr_jax.model.padding import pad_axis
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import StoredTerm, Term


class Draw(NamedTuple):
    """One draw, or a batch of them: f(x) is the intercept plus a term for each slot.

    A slot's `kind` names its family, which says what its weights and knots mean. A ridge is
    coefficients · ridge_basis(weights · x[inputs], kind, knots).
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

    def term(self, slot: int) -> StoredTerm:
        """Return the term in one slot of a single draw, for its family to describe."""
        size = int(self.size[slot])
        return StoredTerm(
            kind=int(self.kind[slot]),
            inputs=np.asarray(self.inputs[slot, :size]),
            weights=np.asarray(self.weights[slot, :size]),
            knots=np.asarray(self.knots[slot]),
        )


def make_draw(
    structure: Structure,
    terms: Term,
    specs: BlockSpec,
    beta: Array,
    mean: Array,
    sigma: Array,
    tau: Array,
) -> Draw:
    """Return the draw whose centred and transformed columns have the coefficients `beta`.

    `mean` is the intercept beside those columns. The draw's coefficients and intercept belong to
    the plain basis functions instead, so that prediction needs no centring.
    """
    beta_by_slot = beta.reshape(specs.mean.shape)
    coefficients = jnp.sum(beta_by_slot[:, :, None] * specs.transform, axis=1)
    ridges, *other_families = structure.families
    weights = ridges.stored_weights(terms, specs.kind)
    for family in other_families:
        in_family = terms.family[:, None] == family.code
        weights = jnp.where(in_family, family.stored_weights(terms, specs.kind), weights)
    return Draw(
        sigma=sigma,
        tau=tau,
        intercept=mean - jnp.sum(coefficients * specs.mean),
        size=terms.size,
        kind=specs.kind,
        inputs=terms.inputs,
        weights=weights,
        knots=specs.knots,
        coefficients=coefficients,
    )


def compact(draws: Draw) -> Draw:
    """Move the terms of each draw to its first slots, and drop the slots that no draw then uses."""
    active = np.asarray(draws.size) > 0
    return active_first(draws, active, num_slots=int(active.sum(axis=1).max(initial=1)))


def join_draws(batches: Sequence[Draw]) -> Draw:
    """Concatenate batches of draws, padding their slots with zeros to a common number."""
    num_slots = max(batch.size.shape[1] for batch in batches)

    def concatenate(*arrays: np.ndarray) -> np.ndarray:
        if arrays[0].ndim == 1:
            return np.concatenate(arrays)
        return np.concatenate([pad_axis(array, 1, num_slots) for array in arrays])

    return jax.tree.map(concatenate, *batches)


def active_first(tree: Any, active: np.ndarray, num_slots: int) -> Any:
    """Sort the slots of a tree's arrays so that active ones come first, and keep `num_slots`.

    Slots run along the second axis. An array with only one axis is left as it is.
    """
    order = np.argsort(~active, axis=1, kind="stable")[:, :num_slots]
    rows = np.arange(len(order))[:, None]
    return jax.tree.map(lambda array: array[rows, order] if array.ndim > 1 else array, tree)
