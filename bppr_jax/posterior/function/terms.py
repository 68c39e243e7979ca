"""From stored draws of the ridges and boxes to basis expansions.

A *term* of f is a ridge or a box. A draw keeps its terms in the *slots* of padded arrays, where an
empty slot has a size of 0. A term's *shape* is all of it but its coefficients. The *design* is the
matrix of standardised inputs and dummies.
"""

from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.draw import Draw
from bppr_jax.model.terms import FAMILIES, StoredTerms
from bppr_jax.posterior.function.evaluation import evaluate_functions
from bppr_jax.posterior.function.expansions import Expansion, Functions

# The coefficients of an expansion are a dense matrix with a row for each draw and a column for
# each of the draws' terms. This many draws at a time keep it small.
DRAWS_AT_A_TIME = 64


def take_draws(draws: Draw, index: Any) -> Draw:
    return Draw._make(array[index] for array in draws)


def _slots(draws: Draw) -> StoredTerms:
    return StoredTerms(draws.kind, draws.inputs, draws.weights, draws.knots, draws.coefficients)


def _take_terms(terms: StoredTerms, index: Any) -> StoredTerms:
    return StoredTerms._make(array[index] for array in terms)


def _kinds_by_type() -> dict[Any, list[int]]:
    """Return each type of basis that evaluates terms, with the kinds of term that it takes."""
    kinds = defaultdict(list)
    for family in FAMILIES:
        for kind, basis_type in family.fitted_types.items():
            kinds[basis_type].append(kind)
    return kinds


def term_functions(draws: Draw, width: int, weights: np.ndarray | None = None) -> Functions:
    """Return each draw's intercept and terms or, given weights, their one weighted sum.

    `width` is the number of design columns.
    """
    intercepts = np.asarray(draws.intercept)
    expansions = []
    for basis_type, kinds in _kinds_by_type().items():
        owners, slots = np.nonzero((draws.size > 0) & np.isin(draws.kind, kinds))
        if not len(owners):
            continue
        terms = _take_terms(_slots(draws), (owners, slots))
        if weights is None:
            terms, coefficients = _by_draw(terms, owners, len(intercepts))
        else:
            terms, coefficients = _weighted_sum(terms, weights[owners])
        expansions.append(Expansion(basis_type.of(terms, width), coefficients))
    if weights is not None:
        intercepts = np.array([weights @ intercepts])
    return Functions(intercepts, tuple(expansions))


def sum_terms(draws: Draw, design: np.ndarray) -> Float[np.ndarray, "draws m"]:
    """Return each draw's intercept plus its ridges and boxes, at the design rows."""
    starts = range(0, len(draws.intercept), DRAWS_AT_A_TIME)
    parts = (take_draws(draws, slice(start, start + DRAWS_AT_A_TIME)) for start in starts)
    return evaluate_functions([term_functions(part, design.shape[1]) for part in parts], design)


def trace_terms(
    draws: Draw, design: Float[Array, "m p"], num_slots: Array | None = None
) -> Float[Array, "draws m"]:
    """Return each draw's intercept plus its terms, for draws that JAX may be tracing.

    Given `num_slots` it skips the later slots, and then has no reverse-mode derivative.
    """
    values = draws.intercept[:, None] + jnp.zeros(len(design), design.dtype)
    if not design.shape[1]:
        return values
    by_slot = StoredTerms._make(jnp.swapaxes(array, 0, 1) for array in _slots(draws))
    bases = [basis_type.of(by_slot, design.shape[1], jnp) for basis_type in _kinds_by_type()]

    def add_slot(slot: Array, total: Array) -> Array:
        for basis in jax.tree.map(lambda array: array[slot], bases):
            total = total + basis(design, jnp)
        return total

    return lax.fori_loop(0, len(by_slot.kind) if num_slots is None else num_slots, add_slot, values)


def _distinct(*fields: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each set of terms that agree in these fields, and each term's set."""
    table = np.column_stack(fields).astype(float, order="C")
    whole_rows = table.view(np.dtype((np.void, table[0].nbytes))).ravel()
    _, firsts, sets = np.unique(whole_rows, return_index=True, return_inverse=True)
    return firsts, sets


def _distinct_shapes(terms: StoredTerms) -> tuple[np.ndarray, np.ndarray]:
    """Group the terms that differ only in their coefficients."""
    return _distinct(terms.kind, terms.inputs, terms.weights, terms.knots)


def _weighted_sum(terms: StoredTerms, weights: np.ndarray) -> tuple[StoredTerms, np.ndarray]:
    """Merge the terms of one shape, which a chain may keep for many draws."""
    firsts, shapes = _distinct_shapes(terms)
    merged: Any = np.zeros((len(firsts), terms.coefficients.shape[1]))
    np.add.at(merged, shapes, weights[:, None] * terms.coefficients)
    return _take_terms(terms, firsts)._replace(coefficients=merged), np.ones((1, len(firsts)))


def _by_draw(
    terms: StoredTerms, owners: np.ndarray, num_draws: int
) -> tuple[StoredTerms, np.ndarray]:
    """Return the fewest functions from which every draw is made, and each draw's coefficients."""
    num_basis = terms.coefficients.shape[1]
    first_of_shape, shapes = _distinct_shapes(terms)
    firsts, copies = _distinct(shapes, terms.coefficients)
    if len(firsts) <= num_basis * len(first_of_shape):
        counts = np.zeros((num_draws, len(firsts)))
        np.add.at(counts, (owners, copies), 1.0)
        return _take_terms(terms, firsts), counts
    # A chain that is hardly thinned changes only its coefficients from most draws to the next.
    # It is then cheaper to evaluate each shape's basis functions once.
    coefficients = np.zeros((num_draws, len(first_of_shape), num_basis))
    np.add.at(coefficients, (owners, shapes), terms.coefficients)
    unit_vectors: Any = np.tile(np.eye(num_basis), (len(first_of_shape), 1))
    basis_functions = _take_terms(terms, np.repeat(first_of_shape, num_basis))
    return basis_functions._replace(coefficients=unit_vectors), coefficients.reshape(num_draws, -1)
