"""The boxes that a chain starts with, found by a greedy search. They change no prior.

Behind a background, a box gains nothing until its edges are right, so births find few. A greedy
search also puts boxes on a smooth f; those are told apart by fitting better when blurred.
"""

from typing import NamedTuple

import numpy as np

from bppr_jax.model.boxes import cuts_at
from bppr_jax.model.guides import Guides

MAX_ROWS, MAX_COLUMNS, MAX_BOXES = 2048, 16, 12
# The search ends at this many boxes that were no step.
MISSES = 2
# A blurred edge rises over these shares of its input's range.
BLURS = (0.25, 0.6)
# What a step must gain over them for each unknown, in Schwarz's units: on trial, and in the end.
LEAST_GAINS = (0.5, 2.0)

# (2, p): a box's lower bounds, and its upper ones with their signs changed; -inf for none.
Bounds = np.ndarray


class Found(NamedTuple):
    guides: Guides  # laid out as boxes are
    values: np.ndarray  # their part of y


def find_boxes(
    design: np.ndarray,
    y: np.ndarray,
    root: np.ndarray,
    columns: np.ndarray,
    limits: tuple[int, int],
    slots: int,
) -> Found:
    """On these columns. `limits` are the most edges of a box, and the least rows on either side."""
    x = design[:, columns]
    search = _Search(x[:MAX_ROWS], y[:MAX_ROWS], root[:MAX_ROWS], *limits)
    boxes, heights = search.run()
    guides, values = Guides.empty(MAX_BOXES, slots), np.zeros(len(y))
    guides.best[...] = len(boxes)
    for place, (box, height) in enumerate(zip(boxes, heights, strict=True)):
        side, own = np.nonzero(np.isfinite(box))
        cuts = cuts_at((1 - 2 * side) * box[side, own], side, x[:, own].min(0), x[:, own].max(0))
        size = guides.size[place] = len(own)
        guides.inputs[place, :size], guides.direction[place, :size] = columns[own], cuts
        values += height * np.all(np.stack([x.T, -x.T]) > box[..., None], axis=(0, 1))
    return Found(guides, values)


class _Search:
    def __init__(
        self, x: np.ndarray, y: np.ndarray, root: np.ndarray, most_edges: int, least_rows: int
    ) -> None:
        self.y, self.root = y, root / np.median(root)
        self.most_edges, self.least_rows = most_edges, least_rows
        self.signed, self.spans = np.stack([x.T, -x.T]), np.ptp(x, axis=0)[:, None] + 1e-300
        self.order = np.argsort(-self.signed, axis=2)
        ordered = np.take_along_axis(self.signed, self.order, axis=2)
        # The bound that lets in the first rows of each order; ties cannot be parted.
        self.bounds = (ordered + np.insert(ordered[..., 1:], len(y) - 1, -np.inf, axis=2)) / 2
        self.parted = self.bounds < ordered
        powers = range(1, 1 + min(len(y) // (4 * x.shape[1]), 2))
        self.smooth = [column**k for k in powers for column in x.T]

    def run(self) -> tuple[list[Bounds], np.ndarray]:
        """The boxes that are steps, and their heights."""
        boxes: list[Bounds] = []
        misses, none = 0, np.full(self.signed.shape[:2], -np.inf)
        # Smooth terms take up most of a plain step, so it is sought first without them.
        plain = True
        while misses < MISSES and len(boxes) < MAX_BOXES:
            left = self._fit(boxes, [] if plain else self.smooth)[1]
            _, box = max((self._climb(sign * left, none) for sign in (1, -1)), key=lambda e: e[0])
            if np.isfinite(box).any() and self._gain(box, boxes) > LEAST_GAINS[0]:
                boxes, plain = self._refined([*boxes, box]), True
            else:
                self.smooth += [] if plain else self._blurred(box)
                misses, plain = misses + (not plain), False
        for place in reversed(range(len(boxes))):
            others = boxes[:place] + boxes[place + 1 :]
            if self._gain(boxes[place], others) < LEAST_GAINS[1]:
                boxes = self._refined(others)
        return boxes, self._fit(boxes, self.smooth)[0]

    def _inside(self, box: Bounds) -> np.ndarray:
        return np.all(self.signed > box[..., None], axis=(0, 1))

    def _blurred(self, box: Bounds) -> list[np.ndarray]:
        depths = ((self.signed - box[..., None]) / self.spans)[np.isfinite(box)]
        return [np.prod(np.clip(depths / blur + 0.5, 0, 1), axis=0) for blur in BLURS]

    def _fit(self, boxes: list[Bounds], more: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The boxes' heights, and what is left of y."""
        terms = np.array([*map(self._inside, boxes), np.ones(len(self.y)), *more])
        weighed = terms * self.root**2
        gram = weighed @ terms.T
        beta = np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-300), weighed @ self.y)
        return beta[: len(boxes)], self.y - beta @ terms

    def _gain(self, box: Bounds, others: list[Bounds]) -> float:
        """Over its blurred self, by absolute errors, which a few far rows do not command."""
        sharp, blurred = (
            np.mean(np.abs(self.root * self._fit(others, self.smooth + terms)[1])) + 1e-4
            for terms in ([self._inside(box)], self._blurred(box))
        )
        rows, unknowns = len(self.y), 1 + np.isfinite(box).sum()
        return float(2 * rows * np.log(blurred / sharp) / (unknowns * np.log(rows)))

    def _refined(self, boxes: list[Bounds]) -> list[Bounds]:
        for place in 2 * list(range(len(boxes))):
            heights, left = self._fit(boxes, self.smooth)
            left += heights[place] * self._inside(boxes[place])
            _, box = self._climb(np.sign(heights[place]) * left, boxes[place])
            boxes[place] = box if np.isfinite(box).any() else boxes[place]
        return boxes

    def _climb(self, left: np.ndarray, box: Bounds) -> tuple[float, Bounds]:
        """Move, add or drop the best edge until none helps, for a box in which `left` is high."""
        weights, rows, best = self.root**2, len(left), 0.0
        left = left - np.average(left, weights=weights)
        terms = np.stack([np.ones(rows), weights, weights * left])[:, self.order]
        charge, box = np.log(rows) * np.mean(weights * left**2) / 2, box.copy()
        for _ in range(4 * self.most_edges):
            outside = self.signed <= box[..., None]
            free = np.take_along_axis(outside.sum(axis=(0, 1)) == outside, self.order, axis=2)
            count, mass, total = np.cumsum(terms * free, axis=3)
            edges = np.isfinite(box).sum() - np.isfinite(box)[..., None] + np.isfinite(self.bounds)
            allowed = self.parted & (edges <= self.most_edges) & (total > 0)
            allowed &= (self.least_rows <= count) & (count <= rows - self.least_rows)
            spread = np.maximum(mass * (1 - mass / weights.sum()), 1e-300)
            gains = np.where(allowed, total, 0) ** 2 / spread - charge * edges
            at = np.unravel_index(np.argmax(gains), gains.shape)
            if gains[at] <= best * (1 + 1e-9):
                break
            best, box[at[:2]] = float(gains[at]), self.bounds[at]
        return best, box
