"""Shapley effects (Owen, 2014) under each draw, by quasi-Monte Carlo.

An input's effect is the variance of f that knowing it removes, averaged over the orders in which
the inputs could become known. Each point of the sample has an order of its own, and a *path*. The
path starts at an independent row of inputs. At each step one more input takes the point's value,
and the others follow their conditional distribution. Half the mean squared difference between f at
a step and at the point is the variance that is still left (Jansen, 1999). So a point costs one
evaluation more than there are inputs, as in Goda (2021), and the effects add up exactly.

An input's *normal score* is Φ⁻¹ of its cumulative probability. *Codes* are rows of inputs, with
numbers as they are and categories as level indices.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.space.copula import GaussianCopula, to_scores
from bppr_jax.posterior.analysis import control_draws, sensitivity, subsets
from bppr_jax.posterior.analysis.domain import Domain, sobol_points
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE

if TYPE_CHECKING:
    import xarray as xr

# With a GP, the draws other than the control draws take one point in this many.
SAVING = 16


class Paths(NamedTuple):
    """Rows of inputs that lead, one input at a time, from an independent row to each point."""

    steps: list[np.ndarray]  # the rows (m, input) at which 0, 1, ... and all the inputs are known
    orders: np.ndarray  # (m, step): the input that becomes known at each step

    def first(self, count: int) -> "Paths":
        """Return the paths of the first `count` points."""
        return Paths([rows[:count] for rows in self.steps], self.orders[:count])


def shapley(
    posterior: Posterior,
    domain: Domain,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Return the Shapley effect of every input, as `Fit.shapley` describes it."""
    thinned, coords = subsets.thin(posterior, num_draws)
    num_points = whole_number("num_points", num_points, 2)
    control_draws.require_room(posterior, num_points)
    paths = sample_paths(domain.copula, num_points, rng)
    paths = paths._replace(steps=[domain.codes_at_scores(scores) for scores in paths.steps])
    varying = sensitivity.without_rounding_error(thinned, "Shapley effects")
    with np.errstate(over="ignore", invalid="ignore"):
        (parts,), (rough_parts,) = control_draws.corrected_estimates(
            lambda draws, count: [_parts_by_draw(draws, paths.first(count))],
            varying,
            len(paths.orders),
            SAVING,
        )
    control_draws.require_no_overflow([parts])
    # A draw that ignores an independent input keeps an effect of zero.
    parts = np.where(rough_parts == 0, 0.0, parts)
    coords["feature"] = list(posterior.inputs.names)
    shares = sensitivity.as_shares(parts, parts.sum(axis=1))
    shares[:, domain.never_varied] = np.nan
    return sensitivity.as_dataset(posterior, domain, {"effect": shares}, coords)


def sample_paths(copula: GaussianCopula, num_points: int, rng: np.random.Generator) -> Paths:
    """Return the paths of 2ᵏ ≥ `num_points` points, in normal scores."""
    size = len(copula.mean)
    uniforms = np.split(sobol_points(3 * size, num_points, rng), 3, axis=1)
    ends, starts, orders = to_scores(uniforms[0]), to_scores(uniforms[1]), np.argsort(uniforms[2])
    steps = np.empty((size + 1, *orders.shape))
    height = max(BLOCK_SIZE // size**2, 1)
    for first in range(0, len(orders), height):
        rows = slice(first, first + height)
        steps[:, rows] = _steps(copula, starts[rows], ends[rows], orders[rows])
    return Paths(list(steps), orders)


def _steps(
    copula: GaussianCopula, starts: np.ndarray, ends: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """Return the scores (step, m, input) as independent normals go from `starts` to `ends`.

    With the inputs in a path's order, the Cholesky factor of their covariance makes the first k
    scores a function of the first k normals alone. The others are then conditional draws.
    """
    cholesky = np.linalg.cholesky(copula.covariance[orders[:, :, None], orders[:, None, :]])
    starts, ends = (np.take_along_axis(normals, orders, axis=1) for normals in (starts, ends))
    first_step = np.einsum("mij,mj->mi", cholesky, starts)
    changes = np.moveaxis(cholesky * (ends - starts)[:, None, :], 2, 0)
    in_order = np.cumsum(np.concatenate([first_step[None], changes]), axis=0)
    return copula.mean + np.take_along_axis(in_order, np.argsort(orders)[None], axis=2)


def variance_parts(outputs: Iterator[np.ndarray], orders: np.ndarray) -> np.ndarray:
    """Return each input's part of the variance, (input, output).

    `outputs` yields f, (m, output), at the steps of the paths, from the last back to the first.
    """
    size = orders.shape[1]
    at_point = next(outputs)
    parts, left_after = np.zeros((size, at_point.shape[1])), np.zeros_like(at_point)
    for inputs, at_step in zip(orders.T[::-1], outputs, strict=True):
        left_before = (at_step - at_point) ** 2 / 2
        parts += (inputs == np.arange(size)[:, None]) @ (left_before - left_after)
        left_after = left_before
    return parts / len(orders)


def _parts_by_draw(posterior: Posterior, paths: Paths) -> np.ndarray:
    """Return the parts (draws, input, k): of the summed variance, and then of each output's."""
    unit, weights = sensitivity.output_units(posterior)
    by_output = np.array(
        [
            variance_parts((values / unit for values in outputs), paths.orders)
            for outputs in control_draws.outputs_by_draw(posterior, paths.steps[::-1])
        ]
    )
    by_output[..., posterior.response.absent] = 0.0
    return np.dstack([by_output @ weights, by_output])
