"""Directions along which y seems to vary, found once by classical projection pursuit.

They change no prior. They tell a chain where to start and what to propose, because a ridge along
many inputs is a needle that births from the prior do not find.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Guides(NamedTuple):
    """Laid out as ridges are. The best fit's directions come first."""

    size: Int[Any, " guides"]  # zero marks an empty place
    inputs: Int[Any, "guides A"]
    direction: Float[Any, "guides A"]
    best: Int[Any, ""]  # how many belong to the best fit

    @classmethod
    def empty(cls, count: int, slots: int) -> "Guides":
        size, inputs = np.zeros(count, np.int32), np.zeros((count, slots), np.int32)
        return cls(size, inputs, np.zeros((count, slots)), np.zeros((), np.int32))


@dataclass(frozen=True, kw_only=True)
class Pursuit:
    """Sums of one polynomial ridge, then two and so on, by damped Gauss–Newton steps."""

    name: ClassVar[str] = "pursuit"

    ridges: int = 3
    degree: int = 5
    starts: int = 10
    steps: int = 24  # after a third of which only the best three starts go on
    rows: int = 256  # the first of a shuffled table
    rows_per_unknown: float = 2.0

    @property
    def places(self) -> int:
        return self.ridges * (self.ridges + 1) // 2

    def guides(
        self, design: np.ndarray, y: np.ndarray, root: np.ndarray, allowed: np.ndarray, most: int
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], int]:
        """Each direction's columns and weights, and how many belong to the best fit."""
        design, y, root = design[: self.rows], y[: self.rows], root[: self.rows]
        root, rng = root / np.median(root), np.random.default_rng(0)
        columns = likeliest(design, y, root, np.flatnonzero(allowed), most)
        x = design[:, columns] - design[:, columns].mean(axis=0)
        directions, left = np.zeros((0, len(columns))), y - np.average(y, weights=root**2)
        found = [(len(y) * np.log(np.sum((root * left) ** 2) + 1e-300), directions)]
        for count in range(1, self.ridges + 1):
            unknowns = count * (self.degree + len(columns) - 1)
            if self.rows_per_unknown * unknowns > len(y):
                break
            starts = np.tile(directions, (self.starts, 1, 1))
            starts = np.hstack([starts, _starts(x, root * left, self.starts, rng)[:, None]])
            # What one ridge found may be a blend of two.
            starts[-3:] += 0.7 * rng.normal(size=starts[-3:].shape) / np.sqrt(len(columns))
            directions, left, errors = self._descend(x, y, root, starts)
            score = len(y) * np.log(np.sum((root * left) ** 2) + 1e-9 * len(y))
            found.append((score + unknowns * np.log(len(y)), _pruned(directions, errors)))
            if found[-1][0] > found[-2][0] + np.log(len(y)) * (self.degree + len(columns)) / 2:
                break
        found.sort(key=lambda each: each[0])
        every = np.vstack([each for _, each in found])
        return [(columns[each != 0], each[each != 0]) for each in every], len(found[0][1])

    def _descend(
        self, x: np.ndarray, y: np.ndarray, root: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From (start, ridge, p): the best directions, their residual and their standard errors."""
        best, damping = self._survey(x, y, root, directions), np.full(len(directions), 0.1)
        for step in range(self.steps):
            if step == self.steps // 3:
                leaders = np.argsort(best[0])[:3]
                best, damping = [each[leaders] for each in best], damping[leaders]
            squares, directions, _, gradient, curvature = best
            scale = np.einsum("sii->s", curvature) / gradient.shape[1] + 1e-12
            system = curvature + (damping * scale)[:, None, None] * np.eye(gradient.shape[1])
            change = np.linalg.solve(system, gradient[..., None]).reshape(directions.shape)
            tried = self._survey(x, y, root, directions + change)
            better = tried[0] < squares
            best = [np.where(better, new.T, old.T).T for new, old in zip(tried, best, strict=True)]
            damping = np.maximum(damping * np.where(better, 0.25, 6), 1e-8)
        squares, directions, left, _, curvature = (each[np.argmin(best[0])] for each in best)
        errors = np.sqrt(squares / len(y) / np.maximum(np.diag(curvature), 1e-300))
        return directions, left, errors.reshape(directions.shape)

    def _survey(
        self, x: np.ndarray, y: np.ndarray, root: np.ndarray, directions: np.ndarray
    ) -> list[np.ndarray]:
        """The sum of squares, unit directions, residual, gradient and curvature of each start."""
        directions = directions / (np.linalg.norm(directions, axis=2, keepdims=True) + 1e-300)
        u = directions @ x.T
        sd = 2.5 * u.std(axis=2, keepdims=True) + 1e-12
        # The polynomials are in a bounded variable, so that no far row commands them.
        t, orders = np.tanh(u / sd), np.arange(1, self.degree + 1)[:, None]
        powers = np.cumprod(np.repeat(1.5 * t[:, :, None], self.degree, axis=2), axis=2)
        ones = np.ones((len(u), 1, len(y)))
        basis = root * np.hstack([ones, powers.reshape(len(u), -1, len(y))])
        inverse = np.linalg.inv(basis @ basis.mT + 1e-7 * len(y) * np.eye(basis.shape[1]))
        beta = inverse @ (basis @ (root * y))[..., None]
        left = root * y - (beta.mT @ basis)[:, 0]
        rises = beta[:, 1:].reshape(*u.shape[:2], -1, 1) * orders
        slopes = 1.5 * (rises[:, :, 0] + np.sum(rises[:, :, 1:] * powers[:, :, :-1], axis=2))
        slopes *= root * (1 - t**2) / sd
        across = x.T - directions[..., None] * u[:, :, None]
        jacobian = (slopes[:, :, None] * across).reshape(len(u), -1, len(y))
        jacobian -= jacobian @ basis.mT @ inverse @ basis
        gradient = (jacobian @ left[..., None])[..., 0]
        return [np.sum(left**2, axis=1), directions, left / root, gradient, jacobian @ jacobian.mT]


def likeliest(
    design: np.ndarray, y: np.ndarray, root: np.ndarray, columns: np.ndarray, most: int
) -> np.ndarray:
    """At most so many columns, by their lines and parabolas in a shrunken additive fit."""
    if len(columns) <= most:
        return columns
    terms = np.hstack([design[:, columns], design[:, columns] ** 2 / 3])
    terms = root[:, None] * (terms - terms.mean(axis=0))
    beta = terms.T @ np.linalg.solve(terms @ terms.T + len(y) / 10 * np.eye(len(y)), root * y)
    sizes = np.sum((beta**2 * np.sum(terms**2, axis=0)).reshape(2, -1), axis=0)
    return np.sort(columns[np.argsort(-sizes, kind="stable")[:most]])


def _starts(x: np.ndarray, left: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Least squares, the principal Hessian directions (Li, 1992), and random ones."""
    inverse = np.linalg.inv(x.T @ x + 1e-3 * len(x) * np.eye(x.shape[1]))
    line = inverse @ x.T @ left
    left = left - x @ line
    axes = np.linalg.eigh(inverse @ (x.T * (left - left.mean())) @ x @ inverse).eigenvectors.T
    return np.vstack([line, axes[[0, -1]], rng.normal(size=(count - 3, x.shape[1]))])


def _pruned(directions: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Without the weights that chance could give."""
    sizes = np.abs(directions)
    kept = directions * (sizes >= np.minimum(2.5 * errors + 1e-3, sizes.max(axis=1)[:, None]))
    return kept / (np.linalg.norm(kept, axis=1, keepdims=True) + 1e-300)
