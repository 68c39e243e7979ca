"""One draw's ridges and background, written in the user's names and units."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bppr_jax.data.features import Term
from bppr_jax.model.draw import Draw
from bppr_jax.model.problem import BOX, CONTINUOUS, DISCRETE, DUMMY
from bppr_jax.posterior.analysis.subsets import position
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.ridges import evaluate_in_blocks

if TYPE_CHECKING:
    import pandas as pd

KINDS = {DUMMY: "indicator", DISCRETE: "linear", CONTINUOUS: "spline", BOX: "box"}


class RidgeView(NamedTuple):
    """A ridge as a function of the projection that `formula` states.

    A box's projection is 1 inside it and 0 outside. A background has no projection, and is shown
    along the first of its inputs.
    """

    kind: str
    inputs: tuple[str, ...]
    formula: str
    sd: float  # of `values`
    projection: np.ndarray  # on the training rows
    values: np.ndarray  # there, centred, in the units of y or of the component


def table(posterior: Posterior, chain: int, draw: int, component: int) -> "pd.DataFrame":
    import pandas as pd

    columns = ["kind", "inputs", "formula", "sd"]
    rows = [view[: len(columns)] for view in views(posterior, chain, draw, component)]
    return pd.DataFrame(rows, columns=columns).rename_axis("ridge")


def views(posterior: Posterior, chain: int, draw: int, component: int) -> list[RidgeView]:
    """The ridges of one draw, the largest first."""
    index = position("chain", chain, posterior.num_chains) * posterior.num_draws
    index += position("draw", draw, posterior.num_draws)
    component = position("component", component, len(posterior.function.ridges))
    whole = Draw._make(np.asarray(array[index]) for array in posterior.function.ridges[component])
    count = int(np.sum(whole.size > 0))
    # Treat every ridge as a separate draw, so that all are evaluated in one call.
    alone = Draw._make(array[:count, None] if array.ndim else np.zeros(count) for array in whole)
    inputs = posterior.inputs
    design = posterior.design
    scores = evaluate_in_blocks(alone, design)
    scores -= scores.mean(axis=1, keepdims=True)
    unit = posterior.units[component]

    result = []
    for slot, values in enumerate(scores):
        order = np.argsort(whole.inputs[slot, : whole.size[slot]])
        columns, weights = (np.asarray(a)[slot, order] for a in (whole.inputs, whole.weights))
        features = [inputs.features[index] for index in inputs.column_feature[columns]]
        terms = [inputs.column_names[column] for column in columns]
        kind, projection = int(whole.kind[slot]), design[:, columns] @ weights
        if kind == DUMMY:
            formula, projection = " or ".join(terms), np.minimum(projection, 1)
        elif kind == BOX:
            edges = columns, np.asarray(whole.knots)[slot, order], weights
            formula = _conditions(posterior, *edges)
            projection = 1.0 * np.all((design[:, columns] - edges[1]) * weights > 0, axis=1)
        else:
            # A direction's sign is arbitrary, so let the formula start with a plus.
            sign = -1 if weights[0] < 0 else 1
            scalings = [inputs.terms[c].warp or inputs.terms[c] for c in columns]
            slopes = sign * weights / [scaling.scale for scaling in scalings]
            projection = sign * projection + slopes @ [scaling.center for scaling in scalings]
            formula = _sum_of_terms(slopes, [inputs.terms[c] for c in columns])
        names = tuple(dict.fromkeys(feature.name for feature in features))
        sd = float(unit * values.std())
        result.append(RidgeView(KINDS[kind], names, formula, sd, projection, unit * values))
    result += _background(
        posterior, posterior.function.component(component).take(np.array([index])), unit
    )
    return sorted(result, key=lambda view: -view.sd)


def _background(posterior: Posterior, draw: FittedFunction, unit: float) -> list[RidgeView]:
    """Describe the Gaussian process, with its inputs from the shortest length scale up."""
    inputs, inverse_length_scales = posterior.inputs, draw.kernels(0).rates[0]
    if not inverse_length_scales.any():
        return []
    values = draw.background_alone().draws(posterior.codes).ravel()
    values = unit * (values - values.mean())
    owners = inputs.column_feature[
        np.argsort(-inverse_length_scales)[: np.count_nonzero(inverse_length_scales)]
    ]
    names = tuple(dict.fromkeys(inputs.names[owner] for owner in owners))
    along = posterior.codes[:, owners[0]]
    return [RidgeView("background", names, "Gaussian process", float(values.std()), along, values)]


def _conditions(
    posterior: Posterior, columns: np.ndarray, places: np.ndarray, steepness: np.ndarray
) -> str:
    """Write out the conditions that hold inside a box with these edges."""
    inputs, conditions = posterior.inputs, []
    for column in np.unique(columns):
        term, is_this_column = inputs.terms[column], columns == column
        lower, upper = (
            places[is_this_column & (steepness > 0)],
            places[is_this_column & (steepness < 0)],
        )
        if term.is_dummy:
            conditions.append(term.name if len(lower) else f"not {term.name}")
            continue
        codes = posterior.codes[:, inputs.column_feature[column]]
        known, rows = np.unique(codes[~np.isnan(codes)], return_index=True)
        seen = posterior.design[~np.isnan(codes), column][rows]
        # Enough digits for a thousandth of the input's range.
        digits = 3 + int(np.ceil(np.log10(np.abs(known).max() / np.ptp(known))))
        parts = [f"{np.interp(lower.max(), seen, known):.{digits}g}"] if len(lower) else []
        parts.append(term.name)
        parts += [f"{np.interp(upper.min(), seen, known):.{digits}g}"] if len(upper) else []
        conditions.append(" < ".join(parts) if len(upper) else " > ".join(parts[::-1]))
    return " and ".join(conditions)


def _sum_of_terms(slopes: np.ndarray, terms: list[Term]) -> str:
    def written(term: Term) -> str:
        if term.warp:
            return term.warp.formula(term.name)
        return f"[{term.name}]" if term.is_dummy else term.name

    text = "".join(
        f" {'-' if slope < 0 else '+'} {abs(slope):.3g} {written(term)}"
        for slope, term in zip(slopes, terms, strict=True)
    )
    return text.removeprefix(" + ")
