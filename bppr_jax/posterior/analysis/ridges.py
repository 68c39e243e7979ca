"""One draw's terms and Gaussian process, written in the user's names and units.

A *term* of f is a ridge, which is a function of one projection of the inputs, or a box, which is a
step on a region of them. (`inputs.terms` is different: it describes the columns of the *design*,
the matrix of standardised inputs and dummies.) A *component* is one of the responses that are
fitted separately: y itself, or a principal component of several outputs.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bppr_jax.model.draw import Draw
from bppr_jax.model.terms import FAMILY_OF_KIND, ColumnLabel, StoredTerm
from bppr_jax.posterior.analysis import projections
from bppr_jax.posterior.analysis.subsets import position
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.terms import sum_terms

if TYPE_CHECKING:
    import pandas as pd


class RidgeView(NamedTuple):
    """A ridge as a function of the projection that `formula` states.

    A box's projection is 1 inside it and 0 outside. A Gaussian process has no projection, and is
    shown along the first of its inputs.
    """

    kind: str
    inputs: tuple[str, ...]
    formula: str
    sd: float  # of `values`
    projection: np.ndarray  # on the training rows
    values: np.ndarray  # on the training rows, centred, in the units of y or of the component


def table(posterior: Posterior, chain: int, draw: int, component: int) -> "pd.DataFrame":
    """Return a frame with a row for each term of one draw, the largest first."""
    import pandas as pd

    columns = ["kind", "inputs", "formula", "sd"]
    rows = [view[: len(columns)] for view in views(posterior, chain, draw, component)]
    return pd.DataFrame(rows, columns=columns).rename_axis("ridge")


def views(posterior: Posterior, chain: int, draw: int, component: int) -> list[RidgeView]:
    """Return the terms of one draw, the largest first."""
    index = position("chain", chain, posterior.num_chains) * posterior.num_draws
    index += position("draw", draw, posterior.num_draws)
    component = position("component", component, len(posterior.function.ridges))
    state = Draw._make(np.asarray(array[index]) for array in posterior.function.ridges[component])
    count = int(np.sum(state.size > 0))
    # Treat every ridge as a separate draw, so that all are evaluated in one call.
    single_terms = Draw._make(
        array[:count, None] if array.ndim else np.zeros(count) for array in state
    )
    inputs = posterior.inputs
    design = posterior.design
    scores = sum_terms(single_terms, design)
    scores -= scores.mean(axis=1, keepdims=True)
    unit = posterior.units[component]

    labels = column_labels(posterior)
    result = []
    for slot, values in enumerate(scores):
        kind, used = int(state.kind[slot]), slice(state.size[slot])
        columns, weights = (
            np.asarray(state.inputs[slot, used]),
            np.asarray(state.weights[slot, used]),
        )
        family = FAMILY_OF_KIND[kind]
        term = StoredTerm(kind, columns, weights, np.asarray(state.knots[slot]))
        formula, projection = family.describe(term, labels, design)
        features = inputs.column_feature[np.sort(columns)]
        names = tuple(dict.fromkeys(inputs.names[feature] for feature in features))
        sd = float(unit * values.std())
        result.append(RidgeView(family.kinds[kind], names, formula, sd, projection, unit * values))
    one_draw = posterior.function.component(component).take(np.array([index]))
    result += _gp_view(posterior, one_draw, unit)
    return sorted(result, key=lambda view: -view.sd)


def _gp_view(posterior: Posterior, draw: FittedFunction, unit: float) -> list[RidgeView]:
    """Describe the Gaussian process, with its inputs from the shortest length scale up."""
    inputs, inverse_length_scales = posterior.inputs, draw.kernels(0).relevances[0]
    if not inverse_length_scales.any():
        return []
    values = draw.gp_alone().draws(posterior.codes).ravel()
    values = unit * (values - values.mean())
    columns = np.argsort(-inverse_length_scales)[: np.count_nonzero(inverse_length_scales)]
    features = inputs.column_feature[columns]
    names = tuple(dict.fromkeys(inputs.names[owner] for owner in features))
    first_input = posterior.codes[:, features[0]]
    formula = "Gaussian process"
    if directions := projections.formulas(draw.kernels(0), column_labels(posterior)):
        formula += ", varying fastest along " + " and along ".join(directions)
    return [RidgeView("background", names, formula, float(values.std()), first_input, values)]


def column_labels(posterior: Posterior) -> list[ColumnLabel]:
    """Return how to write each of the design's columns."""
    return [_column_label(posterior, column) for column in range(posterior.function.width)]


def _column_label(posterior: Posterior, column: int) -> ColumnLabel:
    """Return how to write a design column, and its values, in the user's names and units."""
    term = posterior.inputs.terms[column]
    expression = f"[{term.name}]" if term.is_dummy else term.name
    if term.warp:
        expression = term.warp.formula(term.name)

    def format_value(design_value: float) -> str:
        """Write a value of the design column in the input's units, undoing any warp."""
        codes = posterior.codes[:, posterior.inputs.column_feature[column]]
        present = ~np.isnan(codes)
        values, rows = np.unique(codes[present], return_index=True)
        value = np.interp(design_value, posterior.design[present, column][rows], values)
        # Enough digits for a thousandth of the input's range.
        digits = 3 + int(np.ceil(np.log10(np.abs(values).max() / np.ptp(values))))
        return f"{value:.{digits}g}"

    scaling = term.warp or term
    return ColumnLabel(
        term.name, term.is_dummy, expression, scaling.center, scaling.scale, format_value
    )
