"""Read the arguments of `Fit.suggest` that say what its runs are for.

*Loadings* take the fitted principal components to the outputs.
"""

from typing import Any

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.posterior.analysis import truncation
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.calibration import observations
from bppr_jax.posterior.calibration.errors import Emulation
from bppr_jax.posterior.design import constraints, contours
from bppr_jax.posterior.design.goals import Contour, Explore, Goal, Match, Minimize, MinimizeWithin
from bppr_jax.posterior.reliability.limit_state import read_level, search_draws

GOALS = ("explore", "minimize", "maximize", "contour", "match")
# The draws that search for a contour share this many kernels.
CONTOUR_KERNELS = 4


def read_goal(
    emulation: Emulation,
    name: str,
    output: str | int | None,
    level: Any,
    measurements: Any,
    subject_to: Any,
) -> Goal:
    """Check the arguments of `Fit.suggest` that describe its goal, and return that goal."""
    if not isinstance(name, str) or name not in GOALS:
        raise ValueError(f"goal must be one of {listing(GOALS)}, not {name!r}.")
    for goal, argument, given in (
        ("contour", "level", level),
        ("match", "observations", measurements),
    ):
        if name == goal and given is None:
            raise ValueError(f'goal="{goal}" needs {argument}.')
        if name != goal and given is not None:
            raise ValueError(f'{argument} works only with goal="{goal}", not with goal="{name}".')
    if subject_to is not None and name not in ("minimize", "maximize"):
        raise ValueError(
            'subject_to works only with goal="minimize" or goal="maximize", not with '
            f'goal="{name}".'
        )
    posterior = emulation.posterior
    response, outputs = posterior.response, np.flatnonzero(~posterior.response.absent)
    if name == "match":
        measurements = observations.read(posterior, measurements)
        outputs = np.flatnonzero(measurements.observed.any(axis=0))
    if output is not None:
        response.require_present(index := output_index(posterior, output))
        truncation.check_output(posterior, index, "the runs suggested for it are unreliable")
        outputs = np.array([index])
    loadings = (response.loadings / response.output_scale)[:, outputs]
    loadings /= np.abs(loadings).max() or 1.0
    if name == "explore":
        return Explore(posterior, loadings)
    if name == "match":
        return Match(posterior, loadings, emulation, measurements)
    if len(outputs) > 1:
        raise ValueError(
            f'goal="{name}" needs one of the {len(response.names)} outputs. Choose it by name or '
            f"by position, such as output={response.names[0]!r}."
        )
    index = int(outputs[0])
    if name == "contour":
        level, draws = read_level("level", level), search_draws(posterior, index, CONTOUR_KERNELS)
        return Contour(posterior, loadings, contours.Contour(draws, level))
    sign = -1 if name == "maximize" else 1
    if subject_to is not None and (limits := constraints.read_constraints(posterior, subject_to)):
        objective = constraints.Constraint(index, sign, float(np.nanmean(posterior.Y[:, index])))
        problem = constraints.ConstrainedProblem(objective, limits)
        return MinimizeWithin(posterior, sign * loadings, problem)
    return Minimize(posterior, sign * loadings)
