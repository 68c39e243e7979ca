"""Ridges: terms g(θ'x) that vary along one direction θ in a few of the inputs.

g is a spline. If no input has enough values for that, g is a line. If all the inputs are dummies,
the ridge is an indicator that at least one of their categories holds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.model.numerics.second_forms import entry, short_sum
from bppr_jax.model.numerics.small_matrices import project, short_max
from bppr_jax.model.prior import Prior
from bppr_jax.model.problem import CONTINUOUS, DISCRETE, DUMMY, PriorArrays, Problem
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.spline import ridge_basis
from bppr_jax.model.terms.base import (
    Basis,
    ColumnChange,
    ColumnLabel,
    Description,
    StoredTerm,
    Term,
    TermFamily,
)
from bppr_jax.model.terms.fitted_ridges import LinearRidges, SplineRidges


@dataclass(frozen=True, kw_only=True)
class Ridges(TermFamily):
    """The family of ridges, which is the sort of term that every model has.

    A design column's kind is DUMMY, DISCRETE or CONTINUOUS, in rising order. A ridge takes the
    largest kind among its columns, which makes it an indicator, a line or a spline.
    """

    name = "ridges"
    singular = "ridge"
    code = 0
    kinds: ClassVar[Mapping[int, str]] = {
        DUMMY: "indicator",
        DISCRETE: "linear",
        CONTINUOUS: "spline",
    }
    fitted_types: ClassVar[Mapping[int, Any]] = {
        DUMMY: LinearRidges,
        DISCRETE: LinearRidges,
        CONTINUOUS: SplineRidges,
    }

    def prior_arrays(self, prior: Prior, num_allowed_inputs: int) -> None:
        """Return nothing, since the fields of `PriorArrays` already hold the prior on ridges."""
        return None

    def basis(self, problem: Problem, term: Term, ridge_prior: RidgePrior, num_basis: int) -> Basis:
        """Return a ridge's knots, and its basis functions on the training rows."""
        column_kinds = entry(problem.data.column_kinds, term.inputs)
        kind = short_max(jnp.where(term.input_mask, column_kinds, DUMMY))
        is_spline = kind == CONTINUOUS
        projections = project(problem.data.x, term.inputs, self.stored_weights(term, kind))
        knots = ridge_prior.knots(problem, projections, term.position, num_basis)
        has_distinct_knots = short_max(knots[1:-1] - knots[2:]) < -ridge_prior.min_gap
        # Knots that go unused are replaced by distinct ones, so that nothing divides by zero.
        knots = jnp.where(is_spline & has_distinct_knots, knots, jnp.arange(num_basis + 2.0))
        return Basis(
            values=ridge_basis(projections, kind, knots),
            num_columns=jnp.where(is_spline, num_basis, 1).astype(jnp.int32),
            is_spline=is_spline,
            kind=kind,
            knots=knots,
            valid=has_distinct_knots | ~is_spline,
        )

    def stored_weights(self, terms: Term, kinds: Array) -> Float[Array, "*slots A"]:
        """Return θ. An indicator's weights are ones, which count the categories that hold."""
        return jnp.where(kinds[..., None] == DUMMY, terms.input_mask, terms.direction)

    @classmethod
    def describe(
        cls, term: StoredTerm, labels: Sequence[ColumnLabel], design: np.ndarray
    ) -> Description:
        """Write the ridge's projection as a formula in the user's units, and evaluate it."""
        order = np.argsort(term.inputs)
        columns, weights = term.inputs[order], term.weights[order]
        used = [labels[column] for column in columns]
        projection = design[:, columns] @ weights
        if term.kind == DUMMY:
            formula = " or ".join(label.name for label in used)
            return Description(formula, np.minimum(projection, 1))
        # The sign of a direction is arbitrary, so let the formula start with a plus.
        sign = -1 if weights[0] < 0 else 1
        slopes = sign * weights / [label.scale for label in used]
        formula = "".join(
            f" {'-' if slope < 0 else '+'} {abs(slope):.3g} {label.expression}"
            for slope, label in zip(slopes, used, strict=True)
        )
        projection = sign * projection + slopes @ [label.center for label in used]
        return Description(formula.removeprefix(" + "), projection)

    @classmethod
    def transfer(cls, term: Term, change: ColumnChange) -> Term:
        """Keep the direction the same in the inputs' original units."""
        direction: Any = term.direction * change.slope_factors[term.inputs]
        return term._replace(direction=direction / max(np.linalg.norm(direction), 1e-300))


def log_prior_of_inputs(prior: PriorArrays, ridge: Term) -> Float[Array, ""]:
    """Return log π(a) π(J | a), for a ridge with a set J of a inputs.

    A ridge's other parameters are uniform a priori, so only this enters a prior ratio.
    """
    weights = jnp.where(ridge.input_mask, entry(prior.input_weights, ridge.inputs), 1.0)
    log_set_prior = short_sum(jnp.log(weights)) - entry(prior.log_set_norm, ridge.size)
    return jnp.log(entry(prior.size_probabilities, ridge.size)) + log_set_prior
