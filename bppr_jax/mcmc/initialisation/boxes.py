"""The boxes that a chain starts with, found by a greedy search.

Beside a GP, a box gains nothing until its edges are right, so births from the prior find few. A
greedy search would also put boxes on a smooth f. Those are recognised, and dropped, because they
fit better when their edges are blurred.

A box is a term of f that is constant between edges on a few inputs, and zero outside. A step, here,
is a jump in y, and a birth is the sampler's proposal of a new term.
"""

from typing import Any

import numpy as np

from bppr_jax.mcmc.initialisation.directions import most_relevant_columns
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term
from bppr_jax.model.terms.box import Box, Boxes, box_prior, cuts_at

MAX_ROWS, MAX_COLUMNS, MAX_BOXES = 2048, 16, 12
RELEVANCE_ROWS = 256  # the rows from which the columns are chosen
# The search ends once this many candidates have turned out to be no step.
MAX_MISSES = 2
# A blurred edge rises over these shares of its input's range.
BLURS = (0.25, 0.6)
# What a box must gain over its blurred forms, as a multiple of what the Bayesian information
# criterion charges for its unknowns: to join the search, and to be kept in the end.
MIN_GAIN_TO_JOIN, MIN_GAIN_TO_STAY = 0.5, 2.0
# The boxes start sharp, and with a wide prior on their heights.
INITIAL_SCALE, INITIAL_SHARPNESS = 0.95, 0.95

# A box as an array of shape (2, p): its lower bounds on x, then its lower bounds on -x. Where it
# has no edge, the bound is -inf.
Bounds = np.ndarray


def initial_boxes(
    structure: Structure,
    family: Any,
    problem: Problem,
    design: np.ndarray,
    y: np.ndarray,
    sqrt_weights: np.ndarray,
) -> tuple[Term, np.ndarray]:
    """Return the boxes that the data show as steps, and the sum of those boxes on each row."""
    prior = box_prior(problem)
    if not prior.mean_boxes or structure.residual.noise.is_binary:
        return Term.empty((0,), structure.input_slots), np.zeros(len(y))
    first, allowed = slice(RELEVANCE_ROWS), np.flatnonzero(problem.prior.allowed_inputs)
    columns = most_relevant_columns(
        design[first], y[first], sqrt_weights[first], allowed, MAX_COLUMNS
    )
    x, max_edges = design[:, columns], int(np.flatnonzero(prior.size_probabilities)[-1])
    search = _BoxSearch(
        x[:MAX_ROWS], y[:MAX_ROWS], sqrt_weights[:MAX_ROWS], max_edges, family.least_rows
    )
    all_bounds, heights = search.run()

    terms: Any = Term.empty((len(all_bounds),), structure.input_slots)
    boxes: Any = Box.from_term(terms)  # which shares the arrays of `terms`
    fitted = np.zeros(len(y))
    for slot, (bounds, height) in enumerate(zip(all_bounds, heights, strict=True)):
        is_upper, inputs = np.nonzero(np.isfinite(bounds))
        locations = np.where(is_upper, -1, 1) * bounds[is_upper, inputs]
        lowest, highest = x[:, inputs].min(axis=0), x[:, inputs].max(axis=0)
        boxes.num_edges[slot] = len(inputs)
        boxes.inputs[slot, : len(inputs)] = columns[inputs]
        boxes.cuts[slot, : len(inputs)] = cuts_at(locations, is_upper, lowest, highest)
        fitted += height * _is_inside(np.stack([x.T, -x.T]), bounds)
    boxes.sharpness[:], terms.scale[:] = INITIAL_SHARPNESS, INITIAL_SCALE
    terms.family[:] = Boxes.code
    return terms, fitted


def _is_inside(signed_x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Return which rows are inside a box, given x and -x stacked in shape (2, p, n)."""
    return np.all(signed_x > bounds[..., None], axis=(0, 1))


def _has_edges(bounds: Bounds) -> bool:
    return bool(np.isfinite(bounds).any())


class _BoxSearch:
    """Forward selection of boxes, in a least squares fit that also has some smooth features."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, max_edges: int, min_rows: int
    ) -> None:
        self.y, self.sqrt_weights = y, sqrt_weights / np.median(sqrt_weights)
        self.max_edges, self.min_rows = max_edges, min_rows
        self.signed_x, self.spans = np.stack([x.T, -x.T]), np.ptp(x, axis=0)[:, None] + 1e-300
        # For each side of each input, the rows in the order in which a loosening edge admits them.
        self.order = np.argsort(-self.signed_x, axis=2)
        ordered = np.take_along_axis(self.signed_x, self.order, axis=2)
        # Candidate k lies half way between rows k and k + 1 of that order. The last is no edge.
        following = np.insert(ordered[..., 1:], len(y) - 1, -np.inf, axis=2)
        self.candidates = (ordered + following) / 2
        self.separates_rows = self.candidates < ordered  # which fails between tied rows
        max_degree = min(len(y) // (4 * x.shape[1]), 2)
        self.smooth_features = [column**k for k in range(1, max_degree + 1) for column in x.T]

    def run(self) -> tuple[list[Bounds], np.ndarray]:
        """Return the boxes that are steps, and their heights."""
        boxes: list[Bounds] = []
        num_misses, no_edges = 0, np.full(self.signed_x.shape[:2], -np.inf)
        # The smooth features absorb most of a simple step, so each box is first sought without.
        with_smooth = False
        while num_misses < MAX_MISSES and len(boxes) < MAX_BOXES:
            _, residuals = self._fit(boxes, self.smooth_features if with_smooth else [])
            raised_and_lowered = [self._optimise(sign * residuals, no_edges) for sign in (1, -1)]
            _, box = max(raised_and_lowered, key=lambda score_and_box: score_and_box[0])
            if _has_edges(box) and self._gain_over_blurred(box, boxes) > MIN_GAIN_TO_JOIN:
                boxes, with_smooth = self._backfit([*boxes, box]), False
            elif with_smooth:
                # Its blurred forms join the smooth features, so that it is not found again.
                self.smooth_features += self._blurred(box)
                num_misses += 1
            else:
                with_smooth = True
        for index in reversed(range(len(boxes))):
            others = boxes[:index] + boxes[index + 1 :]
            if self._gain_over_blurred(boxes[index], others) < MIN_GAIN_TO_STAY:
                boxes = self._backfit(others)
        heights, _ = self._fit(boxes, self.smooth_features)
        return boxes, heights

    def _blurred(self, box: Bounds) -> list[np.ndarray]:
        """Return the box's values with its edges turned into ramps, once for each of `BLURS`."""
        depths = ((self.signed_x - box[..., None]) / self.spans)[np.isfinite(box)]
        return [np.prod(np.clip(depths / blur + 0.5, 0, 1), axis=0) for blur in BLURS]

    def _fit(
        self, boxes: list[Bounds], features: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress y on the boxes and the other features. Return the heights and the residuals."""
        indicators = [_is_inside(self.signed_x, box) for box in boxes]
        basis = np.array([*indicators, np.ones(len(self.y)), *features])
        weighted = basis * self.sqrt_weights**2
        gram = weighted @ basis.T
        beta = np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-300), weighted @ self.y)
        return beta[: len(boxes)], self.y - beta @ basis

    def _gain_over_blurred(self, box: Bounds, others: list[Bounds]) -> float:
        """Return how much better a box fits than its blurred forms, over the charge for its edges.

        The errors are absolute and not squared, so that a few distant rows do not decide.
        """

        def mean_error(features: list[np.ndarray]) -> float:
            _, residuals = self._fit(others, self.smooth_features + features)
            return np.mean(np.abs(self.sqrt_weights * residuals)) + 1e-4

        ratio = mean_error(self._blurred(box)) / mean_error([_is_inside(self.signed_x, box)])
        n, num_unknowns = len(self.y), 1 + np.isfinite(box).sum()
        return float(2 * n * np.log(ratio) / (num_unknowns * np.log(n)))

    def _backfit(self, boxes: list[Bounds]) -> list[Bounds]:
        """Optimise each box in turn on its partial residuals, in two passes."""
        for index in 2 * list(range(len(boxes))):
            heights, residuals = self._fit(boxes, self.smooth_features)
            residuals += heights[index] * _is_inside(self.signed_x, boxes[index])
            _, box = self._optimise(np.sign(heights[index]) * residuals, boxes[index])
            if _has_edges(box):
                boxes[index] = box
        return boxes

    def _optimise(self, residuals: np.ndarray, box: Bounds) -> tuple[float, Bounds]:
        """Seek a box in which the residuals are high, and return its score and its bounds.

        Each round moves, adds or drops the one edge that helps most. The score is the explained
        sum of squares, less a charge for each edge.
        """
        weights, n, best_score = self.sqrt_weights**2, len(residuals), 0.0
        residuals = residuals - np.average(residuals, weights=weights)
        summands = np.stack([np.ones(n), weights, weights * residuals])[:, self.order]
        edge_charge, box = np.log(n) * np.mean(weights * residuals**2) / 2, box.copy()
        for _ in range(4 * self.max_edges):
            # Each edge decides about the rows that no other edge excludes.
            is_excluded = self.signed_x <= box[..., None]
            passes_others = is_excluded.sum(axis=(0, 1)) == is_excluded
            passes_others = np.take_along_axis(passes_others, self.order, axis=2)
            count, weight, total = np.cumsum(summands * passes_others, axis=3)
            other_edges = np.isfinite(box).sum() - np.isfinite(box)[..., None]
            num_edges = other_edges + np.isfinite(self.candidates)
            is_allowed = self.separates_rows & (num_edges <= self.max_edges) & (total > 0)
            is_allowed &= (self.min_rows <= count) & (count <= n - self.min_rows)
            indicator_variance = np.maximum(weight * (1 - weight / weights.sum()), 1e-300)
            explained = np.where(is_allowed, total, 0) ** 2 / indicator_variance
            scores = explained - edge_charge * num_edges
            side, column, row = np.unravel_index(np.argmax(scores), scores.shape)
            if scores[side, column, row] <= best_score * (1 + 1e-9):
                break
            best_score = float(scores[side, column, row])
            box[side, column] = self.candidates[side, column, row]
        return best_score, box
