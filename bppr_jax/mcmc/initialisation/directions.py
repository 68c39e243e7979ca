"""Initial directions along which y seems to vary, found once by classical projection pursuit.

They tell a chain where to start and what to propose. A ridge on many inputs fits only within a
narrow cone of directions, which births from the prior would not find.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np


class _Fits(NamedTuple):
    """Least squares fits of polynomial ridges. The leading axis runs over the starting points."""

    sum_of_squares: np.ndarray
    directions: np.ndarray  # (start, ridge, input), of unit length
    residuals: np.ndarray
    gradient: np.ndarray  # J'r, for the Jacobian J of the fitted values in the directions
    curvature: np.ndarray  # J'J


@dataclass(frozen=True, kw_only=True)
class Pursuit:
    """Fits a sum of one polynomial ridge, then of two and so on, by Levenberg–Marquardt."""

    name: ClassVar[str] = "pursuit"

    ridges: int = 3  # the most in one sum
    degree: int = 5
    starts: int = 10
    steps: int = 24  # after a third of them, only the best three starts go on
    rows: int = 256  # only this many of the shuffled rows are used
    rows_per_unknown: float = 2.0  # a sum with fewer is not tried

    @property
    def max_directions(self) -> int:
        """Return the number of directions in all the sums together."""
        return self.ridges * (self.ridges + 1) // 2

    def find_directions(
        self,
        design: np.ndarray,
        y: np.ndarray,
        sqrt_weights: np.ndarray,
        allowed: np.ndarray,
        max_inputs: int,
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], int]:
        """Return each direction's columns and weights, and how many belong to the best sum.

        The sums are ordered by the Bayesian information criterion (BIC), so those come first.
        """
        design, y, sqrt_weights = design[: self.rows], y[: self.rows], sqrt_weights[: self.rows]
        sqrt_weights, rng = sqrt_weights / np.median(sqrt_weights), np.random.default_rng(0)
        columns = most_relevant_columns(
            design, y, sqrt_weights, np.flatnonzero(allowed), max_inputs
        )
        x, n = design[:, columns] - design[:, columns].mean(axis=0), len(y)
        directions = np.zeros((0, len(columns)))
        residuals = y - np.average(y, weights=sqrt_weights**2)
        bics, sums = [n * np.log(np.sum((sqrt_weights * residuals) ** 2) + 1e-300)], [directions]
        for num_ridges in range(1, self.ridges + 1):
            num_unknowns = num_ridges * (self.degree + len(columns) - 1)
            if self.rows_per_unknown * num_unknowns > n:
                break
            new = _starting_directions(x, sqrt_weights * residuals, self.starts, rng)
            starts = np.hstack([np.tile(directions, (self.starts, 1, 1)), new[:, None]])
            # What one ridge found may be a blend of two, so some starts perturb every direction.
            starts[-3:] += 0.7 * rng.normal(size=starts[-3:].shape) / np.sqrt(len(columns))
            directions, residuals, standard_errors = self._optimise(x, y, sqrt_weights, starts)
            deviance = n * np.log(np.sum((sqrt_weights * residuals) ** 2) + 1e-9 * n)
            bics.append(deviance + num_unknowns * np.log(n))
            sums.append(_pruned(directions, standard_errors))
            if bics[-1] > bics[-2] + np.log(n) * (self.degree + len(columns)) / 2:
                break
        best_first = [sums[index] for index in np.argsort(bics, kind="stable")]
        sparse = [(columns[row != 0], row[row != 0]) for row in np.vstack(best_first)]
        return sparse, len(best_first[0])

    def _optimise(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best directions from any start, their residuals and their standard errors."""
        fits, damping = self._fit(x, y, sqrt_weights, starts), np.full(len(starts), 0.1)
        size = fits.gradient.shape[1]
        for step in range(self.steps):
            if step == self.steps // 3:
                leading = np.argsort(fits.sum_of_squares)[:3]
                fits, damping = _Fits(*(array[leading] for array in fits)), damping[leading]
            mean_curvature = np.einsum("sii->s", fits.curvature) / size + 1e-12
            system = fits.curvature + (damping * mean_curvature)[:, None, None] * np.eye(size)
            change = np.linalg.solve(system, fits.gradient[..., None])
            moved = fits.directions + change.reshape(fits.directions.shape)
            tried = self._fit(x, y, sqrt_weights, moved)
            is_better = tried.sum_of_squares < fits.sum_of_squares
            pairs = zip(tried, fits, strict=True)
            fits = _Fits(*(np.where(is_better, new.T, old.T).T for new, old in pairs))
            damping = np.maximum(damping * np.where(is_better, 0.25, 6), 1e-8)
        best = _Fits(*(array[np.argmin(fits.sum_of_squares)] for array in fits))
        variances = best.sum_of_squares / len(y) / np.maximum(np.diag(best.curvature), 1e-300)
        return best.directions, best.residuals, np.sqrt(variances).reshape(best.directions.shape)

    def _fit(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, directions: np.ndarray
    ) -> _Fits:
        """Fit the polynomials along these directions, and differentiate the fit in them."""
        directions = directions / (np.linalg.norm(directions, axis=2, keepdims=True) + 1e-300)
        u, num_starts, n = directions @ x.T, len(directions), len(y)
        width = 2.5 * u.std(axis=2, keepdims=True) + 1e-12
        # The polynomials are in a bounded variable, so that no distant row dominates them.
        t, orders = np.tanh(u / width), np.arange(1, self.degree + 1)[:, None]
        powers = np.cumprod(np.repeat(1.5 * t[:, :, None], self.degree, axis=2), axis=2)
        basis = np.hstack([np.ones((num_starts, 1, n)), powers.reshape(num_starts, -1, n)])
        basis = sqrt_weights * basis
        inverse_gram = np.linalg.inv(basis @ basis.mT + 1e-7 * n * np.eye(basis.shape[1]))
        beta = inverse_gram @ (basis @ (sqrt_weights * y))[..., None]
        residuals = sqrt_weights * y - (beta.mT @ basis)[:, 0]

        derivative = beta[:, 1:].reshape(*u.shape[:2], -1, 1) * orders
        slopes = derivative[:, :, 0] + np.sum(derivative[:, :, 1:] * powers[:, :, :-1], axis=2)
        slopes = 1.5 * slopes * (sqrt_weights * (1 - t**2) / width)
        tangent_x = x.T - directions[..., None] * u[:, :, None]
        jacobian = (slopes[:, :, None] * tangent_x).reshape(num_starts, -1, n)
        # The coefficients are refitted, so only the part outside their span counts.
        jacobian -= jacobian @ basis.mT @ inverse_gram @ basis
        return _Fits(
            sum_of_squares=np.sum(residuals**2, axis=1),
            directions=directions,
            residuals=residuals / sqrt_weights,
            gradient=(jacobian @ residuals[..., None])[..., 0],
            curvature=jacobian @ jacobian.mT,
        )


def most_relevant_columns(
    design: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, columns: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` columns that explain most in a penalised, additive, quadratic fit."""
    if len(columns) <= count:
        return columns
    features = np.hstack([design[:, columns], design[:, columns] ** 2 / 3])
    features = sqrt_weights[:, None] * (features - features.mean(axis=0))
    penalised = features @ features.T + len(y) / 10 * np.eye(len(y))
    beta = features.T @ np.linalg.solve(penalised, sqrt_weights * y)
    explained = np.sum((beta**2 * np.sum(features**2, axis=0)).reshape(2, -1), axis=0)
    return np.sort(columns[np.argsort(-explained, kind="stable")[:count]])


def _starting_directions(
    x: np.ndarray, residuals: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the least squares slope, two principal Hessian directions, and random ones.

    Principal Hessian directions are those of Li (1992).
    """
    inverse_gram = np.linalg.inv(x.T @ x + 1e-3 * len(x) * np.eye(x.shape[1]))
    slope = inverse_gram @ x.T @ residuals
    residuals = residuals - x @ slope
    hessian = inverse_gram @ (x.T * (residuals - residuals.mean())) @ x @ inverse_gram
    extreme_axes = np.linalg.eigh(hessian).eigenvectors.T[[0, -1]]
    return np.vstack([slope, extreme_axes, rng.normal(size=(count - 3, x.shape[1]))])


def _pruned(directions: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """Set insignificant entries to zero, except each direction's largest, and normalise again."""
    sizes = np.abs(directions)
    thresholds = np.minimum(2.5 * standard_errors + 1e-3, sizes.max(axis=1)[:, None])
    kept = directions * (sizes >= thresholds)
    return kept / (np.linalg.norm(kept, axis=1, keepdims=True) + 1e-300)
