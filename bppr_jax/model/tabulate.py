"""From a design matrix, scores and a complete `Prior` to the padded arrays of a `Problem`."""

import math
from typing import Any

import numpy as np

from bppr_jax.model import screening
from bppr_jax.model.boxes import Boxes
from bppr_jax.model.guides import Guides
from bppr_jax.model.noise import Censored
from bppr_jax.model.problem import CONTINUOUS, DISCRETE, DUMMY, Problem, padded_rows, round_up
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.structure import Structure
from bppr_jax.model.whitening import Diagonal


def row_order(num_rows: int) -> np.ndarray:
    """A fixed shuffle, which makes the first rows of a problem a fair sample."""
    return np.argsort(np.arange(num_rows) * ((math.sqrt(5) - 1) / 2) % 1)


def build_problems(
    prior: Any,
    ridge_prior: RidgePrior,
    residual: Residual,
    boxes: Boxes | None,
    screen: bool,
    design: np.ndarray,
    is_dummy: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    sides: np.ndarray,
    origins: np.ndarray,
    row_weights: np.ndarray,
    known_variances: np.ndarray,
) -> tuple[Structure, list[Problem]]:
    """Pad the data and tabulate a complete prior, for each column of `scores`."""
    num_rows, num_columns = design.shape
    order = residual.noise.row_order(design, scores)[row_order(num_rows)]
    design = design[order]
    pad_rows = padded_rows(num_rows) - num_rows
    pad_columns = round_up(num_columns, 8, steps=2) - num_columns
    eligible = int(np.count_nonzero(weights))
    max_inputs = max(min(prior.max_inputs, eligible), 1)
    slots = round_up(max_inputs, ridge_prior.usual_inputs, steps=2)
    weights = np.pad(weights, (0, pad_columns)).astype(float)
    if not eligible:
        weights[0] = 1.0  # never proposed with success, since max_ridges is then 0
    weights /= weights[weights > 0].mean()
    size_prior = np.zeros(slots + 1)
    size_prior[1 : max_inputs + 1] = np.arange(1.0, max_inputs + 1) ** -prior.size_decay
    most_edges = max_inputs if max_inputs < eligible else math.inf

    few = np.array([ridge_prior.is_discrete(column, prior.num_basis) for column in design.T], bool)
    kinds = np.where(is_dummy, DUMMY, np.where(few, DISCRETE, CONTINUOUS))
    rows = np.pad(np.ones(num_rows), (0, pad_rows))
    root = np.pad(np.sqrt(row_weights[order]), (0, pad_rows))
    shared = {name: getattr(prior, name) for name in Problem._fields if hasattr(prior, name)}
    shared |= {
        "x": np.ascontiguousarray(np.pad(design.T, ((0, pad_columns), (0, pad_rows)))),
        "rows": rows,
        "excess": np.pad(sides[order], (0, pad_rows))
        if isinstance(residual.noise, Censored)
        else [],
        "trust": np.ones(len(rows) * residual.noise.rejects_rows),
        "log_det": 0.0,
        "root": root,
        "level": root,
        "mass": num_rows,
        "num_rows": num_rows,
        "column_kinds": np.pad(kinds, (0, pad_columns)),
        "size_prior": size_prior / size_prior.sum(),
        "log_set_norm": _log_symmetric_sums(weights, slots),
        "input_weights": weights,
        "extent": np.pad([design.min(axis=0), design.max(axis=0)], ((0, 0), (0, pad_columns))),
        # A single-index model has none.
        "mean_boxes": boxes.mean if boxes and prior.max_ridges > 1 else 0.0,
        "edge_prior": boxes.edge_prior(prior.num_basis, most_edges) if boxes else [],
    }

    def proposal_weights(y: np.ndarray) -> np.ndarray:
        if not screen or not eligible:
            return weights
        return np.pad(
            screening.proposal_weights(design, y, weights[:num_columns]), (0, pad_columns)
        )

    def problem(score: np.ndarray, origin: float, known_variance: float) -> Problem:
        target, offset = np.pad(score[order], (0, pad_rows)), score @ row_weights / num_rows
        y = root * (target - offset)
        own = {
            "target": target,
            "y": y,
            "offset": offset,
            "known_variance": known_variance,
            "proposal_weights": proposal_weights(score[order]),
            "total": y @ y + residual.noise_floor * num_rows,
            "origin": 0.0 if ridge_prior.flat_terms else origin + offset,
            "max_ridges": prior.max_ridges if eligible and score.any() else 0,
        }
        return _as_problem(shared | own, slots)

    problems = list(map(problem, scores.T, origins, known_variances))
    return Structure(ridge_prior, residual, prior.num_basis, slots, boxes), problems


def _as_problem(values: dict[str, Any], slots: int) -> Problem:
    """Fixed types, since a weakly typed scalar would compile a program of its own."""
    whole = ("num_rows", "column_kinds", "max_ridges")
    arrays: dict[str, Any] = {
        name: np.asarray(value, np.int32 if name in whole else np.float64)
        for name, value in values.items()
    }
    none = Guides.empty(0, slots)
    return Problem(**arrays, whitening=Diagonal(arrays["root"]), guides=none, box_guides=none)


def _log_symmetric_sums(weights: np.ndarray, most: int) -> np.ndarray:
    """For each a, the log of the sum over sets of a inputs of their weights' product."""
    sums = np.full(most + 1, -np.inf)
    sums[0] = 0.0
    for log_weight in np.log(weights[weights > 0]):
        sums[1:] = np.logaddexp(sums[1:], sums[:-1] + log_weight)
    return np.where(np.isfinite(sums), sums, 0.0)
