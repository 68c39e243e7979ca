"""Limits on some outputs while another is optimised, and the runs that do best within them.

A *run* is one evaluation of the simulator, and so one row of data. The *domain* is the inputs'
assumed distribution, and a *point* of the unit cube holds each input's cumulative probability under
it. *Codes* are rows of inputs, with categories as level indices. The *objective* is the output that
is minimised, or the negative of one that is maximised. A constraint's *violation* is how far its
output passes its limit, so a row is *feasible* if no violation is positive.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.space import Levels
from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.analysis import subsets, truncation
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.design.optimising import NUM_DESCENTS, NUM_KERNELS
from bppr_jax.posterior.draws import Posterior

# Local searches follow this many single draws.
NUM_SINGLE_SEARCHES = 16
# Others follow the mean of the draws, and keep so many sds within the limits. A draw's optimum lies
# on its own boundary, and so is as likely to be infeasible as not.
SAFETY_MARGINS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0)
MAX_ITERATIONS = 20
# The step of the forward differences, in the unit cube.
STEP = 1e-5


class Constraint(NamedTuple):
    """One limit on one output."""

    output: int
    sign: int  # 1 for an upper limit, and -1 for a lower one
    limit: float


class ConstrainedProblem(NamedTuple):
    """An objective and its constraints."""

    objective: Constraint  # Its limit is only an origin.
    constraints: tuple[Constraint, ...]

    def values(self, posterior: Posterior, codes: np.ndarray) -> np.ndarray:
        """Return the objective and then each violation, in the outputs' units: (draws, m, k)."""
        outputs, signs, limits = map(np.array, zip(self.objective, *self.constraints, strict=True))
        blocks = [block[..., outputs] for _, block in predict.output_blocks(posterior, codes)]
        sizes = np.nanmax(posterior.Y[:, outputs], axis=0) - np.nanmin(
            posterior.Y[:, outputs], axis=0
        )
        return signs * (np.hstack(blocks) - limits) / np.where(sizes > 0, sizes, 1.0)


def read_constraints(posterior: Posterior, subject_to: Any) -> tuple[Constraint, ...]:
    """Check a mapping from outputs to (lower, upper), and return a constraint for each limit."""
    if not hasattr(subject_to, "items"):
        raise TypeError(
            "subject_to must map outputs to (lower, upper), such as "
            f"{{{posterior.response.names[-1]!r}: (None, 250.0)}}, not {type(subject_to).__name__}."
        )
    constraints = []
    for key, pair in subject_to.items():
        output = subsets.chosen_output(posterior, key, "subject_to")
        truncation.check_output(posterior, output, "its constraint may not hold")
        lower, upper = _read_limits(posterior.response.names[output], pair)
        for sign, limit in ((-1, lower), (1, upper)):
            if np.isfinite(limit):
                constraints.append(Constraint(output, sign, limit))
    return tuple(constraints)


def _read_limits(name: str, pair: Any) -> tuple[float, float]:
    """Return one output's limits, with an infinite one for an open side."""
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if is_pair and all(end is None or isinstance(end, Real) for end in pair):
        lower = -np.inf if pair[0] is None else float(pair[0])
        upper = np.inf if pair[1] is None else float(pair[1])
        if lower < upper:
            return lower, upper
    raise ValueError(
        f"In subject_to, {name!r} needs a pair (lower, upper) with the lower below the upper, and "
        f"None for an open side, such as (None, 250.0). It has {pair!r}."
    )


def feasible_minima(
    posterior: Posterior, problem: ConstrainedProblem, domain: Domain, points: np.ndarray
) -> np.ndarray:
    """Return points of the unit cube that solve the problem under single draws, or their mean.

    Each search starts from its best of `points`. The cautious searches come first.
    """
    few_draws = condensing.resampled(posterior, NUM_DESCENTS, NUM_KERNELS)
    values = problem.values(few_draws, domain.codes(points))
    searches = [(few_draws, values, margin) for margin in SAFETY_MARGINS[::-1]]
    for draw in range(NUM_SINGLE_SEARCHES):
        searches.append((few_draws.take(np.array([draw])), values[[draw]], 0.0))
    minima = []
    for draws, at_points, margin in searches:
        objective, *violations = _cautious(at_points, margin).T
        best = np.lexsort([objective, np.maximum(violations, 0).sum(axis=0)])[0]
        minima.append(_local_minimum(draws, problem, domain, points[best], margin))
    return domain.confine(np.array(minima))


def _cautious(values: np.ndarray, margin: float) -> np.ndarray:
    """Average `values` over the draws, and add `margin` sds to the violations: (m, k)."""
    summary = values.mean(axis=0)
    summary[:, 1:] += margin * values[..., 1:].std(axis=0)
    return summary


def _local_minimum(
    draws: Posterior, problem: ConstrainedProblem, domain: Domain, start: np.ndarray, margin: float
) -> np.ndarray:
    """Move the continuous inputs of `start` by sequential quadratic programming."""
    from scipy.optimize import minimize

    marginals = {column: domain.dimensions[column].marginal for column in domain.numeric}
    free = [c for c, m in marginals.items() if not (m.whole or isinstance(m, Levels))]
    if not free:
        return start
    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def values_and_slopes(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective and the violations (k,), and their Jacobian (k, free input)."""
        if (key := position.tobytes()) not in known:
            steps = np.where(position < 0.5, STEP, -STEP)
            points = np.tile(start, (len(free) + 1, 1))
            points[:, free] = np.clip(np.vstack([position, position + np.diag(steps)]), 0, 1)
            values = _cautious(problem.values(draws, domain.codes(domain.confine(points))), margin)
            known[key] = values[0], (values[1:] - values[0]).T.copy() / steps
        return known[key]

    solution = minimize(
        lambda position: values_and_slopes(position)[0][0],
        start[free],
        jac=lambda position: values_and_slopes(position)[1][0],
        method="SLSQP",
        bounds=[(0, 1)] * len(free),
        constraints={
            "type": "ineq",
            "fun": lambda position: -values_and_slopes(position)[0][1:],
            "jac": lambda position: -values_and_slopes(position)[1][1:],
        },
        options={"maxiter": MAX_ITERATIONS, "ftol": 1e-7},
    )
    minimum = start.copy()
    minimum[free] = np.where(np.isfinite(solution.x), np.clip(solution.x, 0, 1), start[free])
    return minimum


def best_by_constrained_improvement(
    values: np.ndarray, at_attempted: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """Return the positions of the best candidates, and the greatest chance of being feasible.

    Under each draw, a run improves on the best feasible run so far only if it is feasible itself.
    So its expected improvement is weighted by the probability that the constraints hold (Schonlau
    and others, 1998), with any dependence among the outputs. Under a draw without a feasible run,
    any feasible one improves on the worst of the candidates.

    Args:
        values: The objective and the violations at the candidates, (draws, m, k).
        at_attempted: The same at the finished and the pending runs.
    """

    def feasible_objective(values: np.ndarray) -> np.ndarray:
        return np.where(np.all(values[..., 1:] <= 0, axis=2), values[..., 0], np.inf)

    objective = feasible_objective(values)
    best = feasible_objective(at_attempted).min(axis=1, initial=np.inf)
    best = np.where(np.isfinite(best), best, values[..., 0].max() + 1)
    mean, sd = values.mean(axis=0), values.std(axis=0) + 1e-12
    chosen = np.zeros(count, int)
    for step in range(count):
        gain = np.maximum(best[:, None] - objective, 0).mean(axis=0)
        gain[chosen[:step]] = -np.inf
        if not gain.max() > 0:
            # No draw improves anywhere, so choose the run that is fewest sds from doing so.
            targets = np.append(best.mean(), np.zeros(values.shape[2] - 1))
            gain -= np.max((mean - targets) / sd, axis=1)
        chosen[step] = np.argmax(gain)
        best = np.minimum(best, objective[:, chosen[step]])
    return chosen, float(np.isfinite(objective).mean(axis=0).max())
