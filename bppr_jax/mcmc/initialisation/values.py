"""The initial values of a problem's chains, from a sequence of quick classical fits.

A problem is the data and the prior of one regression. The terms of f belong to families, such as
ridge functions and boxes. A guided birth proposes a ridge near a known direction. A censored row's
exceedance is its latent response less its limit.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from bppr_jax.mcmc.initialisation.additive import curved_inputs
from bppr_jax.mcmc.initialisation.boxes import initial_boxes
from bppr_jax.mcmc.initialisation.directions import Pursuit
from bppr_jax.mcmc.initialisation.exceedance import initial_exceedance
from bppr_jax.mcmc.initialisation.outliers import initial_weights
from bppr_jax.mcmc.proposal_weights import Directions
from bppr_jax.model.noise import Noise, RowGuesses
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term
from bppr_jax.model.terms.box import Boxes

# The families that have a search for initial terms. Any other starts with none.
TERM_SEARCHES = {Boxes.name: initial_boxes}
# The initial ridges have a wide prior on their coefficients.
INITIAL_SCALE, INITIAL_ROUGHNESS = 0.95, 0.8


class InitialValues(NamedTuple):
    """Where the chains of one problem may start. The arrays are NumPy's."""

    rows: RowGuesses
    # These have no padding.
    other_terms: Term  # those that are not ridges
    additive_ridges: Term  # one for each input that has a clearly curved effect
    pursuit_ridges: Term  # along the directions of the best projection pursuit fit


def plain_initial_values(structure: Structure, problem: Problem) -> InitialValues:
    """Return initial values that use no fit: no terms, and no suspected outliers."""
    no_terms = Term.empty((0,), structure.input_slots)
    return InitialValues(_plain_guesses(problem), no_terms, no_terms, no_terms)


def fit_initial_values(
    structure: Structure, problem: Problem, pursuit: Pursuit | None
) -> tuple[InitialValues, Directions | None]:
    """Return initial values, and any initial directions that guided births propose from.

    First the rows are judged, then terms other than ridges are sought, and last the ridges
    are sought in what those terms leave.
    """
    input_slots = structure.input_slots
    if not problem.prior.max_terms:
        no_directions = Directions.padded([], pursuit.max_directions if pursuit else 0, input_slots)
        return plain_initial_values(structure, problem), no_directions
    data: Any = problem.data
    guesses, rows = guess_rows(structure.residual.noise, problem), slice(data.num_rows)
    design, y = data.x.T[rows], (data.target + guesses.exceedance)[rows]
    sqrt_weights = (data.sqrt_weights * np.sqrt(guesses.weights))[rows]

    terms_by_family = [Term.empty((0,), input_slots)]
    for family in structure.families:
        if search := TERM_SEARCHES.get(family.name):
            terms, fitted = search(structure, family, problem, design, y, sqrt_weights)
            terms_by_family.append(terms)
            y = y - fitted

    allowed = np.asarray(problem.prior.allowed_inputs)
    max_inputs = int(np.flatnonzero(problem.prior.size_probabilities)[-1])
    best_directions, all_directions = [], None
    if pursuit:
        directions, num_best = pursuit.find_directions(design, y, sqrt_weights, allowed, max_inputs)
        best_directions = directions[:num_best]
        all_directions = Directions.padded(directions, pursuit.max_directions, input_slots)
    axes = [
        (column[None], np.ones(1)) for column in curved_inputs(design, y, sqrt_weights, allowed)
    ]

    def ridges_along(directions: list[tuple[np.ndarray, np.ndarray]]) -> Term:
        padded = Directions.padded(directions, len(directions), input_slots)
        ridges: Any = Term.empty((len(directions),), input_slots)._replace(**padded._asdict())
        ridges.scale[:], ridges.roughness[:] = INITIAL_SCALE, INITIAL_ROUGHNESS
        return ridges

    all_terms: Any = (
        join_terms(*terms_by_family),
        ridges_along(axes),
        ridges_along(best_directions),
    )
    for terms in all_terms:
        # A first knot in this position lies below the data, so that the ridge is smooth on them.
        terms.position[:] = (1 - float(problem.prior.prob_local)) / 2
    return InitialValues(guesses, *all_terms), all_directions


def join_terms(*lists: Term) -> Term:
    """Concatenate lists of terms."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *lists)


def guess_rows(noise: Noise, problem: Problem) -> RowGuesses:
    """Guess which rows are outliers, and how far beyond their limits the censored ones lie."""
    data: Any = problem.data
    guesses, rows = _plain_guesses(problem), slice(data.num_rows)
    x, y, prior = data.x.T[rows], data.target[rows], problem.prior
    if noise.discounts_outliers:
        guesses.weights[rows] = initial_weights(prior, x, y, data.sqrt_weights[rows])
    if data.censoring.any():
        guesses.exceedance[rows] = initial_exceedance(prior, x, y, data.censoring[rows])
    return guesses


def _plain_guesses(problem: Problem) -> RowGuesses:
    """Return full weights, and an exceedance of one standard deviation for each censored row."""
    censoring = np.array(problem.data.censoring)
    return RowGuesses(weights=np.ones(len(censoring)), exceedance=censoring)
