"""The plot of the inputs that history matching has not ruled out.

The *implausibility* of a row of inputs is its prediction's distance from the observations, in sds.
The *domain* is the distribution that is assumed for the inputs.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.space import Levels
from bppr_jax.plots.corner import MAX_INPUTS, InputAxis, corner_plot
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import matching
from bppr_jax.posterior.calibration.observations import Observations, read
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The number of points, spread over the whole domain, at which the implausibility is computed.
NUM_POINTS = 2**13
# If fewer of them are plausible than this, more are sampled from the plausible region itself.
MIN_PLAUSIBLE_POINTS = 500
NUM_BINS = 20


def not_ruled_out(
    fit: Fit,
    observations: Observations,
    inputs: Sequence[str | int] | None = None,
    *,
    bounds: Any = None,
) -> "Figure":
    """Plot the region where the implausibility is at most 3, for each input and for each pair.

    The darker a cell, the more values of the other inputs remain plausible there. The title gives
    the share of the domain that remains.

    Args:
        inputs: The inputs to show. By default they are the first 8 that are unknown.
        bounds: As for `Fit.suggest`.
    """
    emulation, rng = fit._emulation, fit._rng(None)
    observed = read(fit._posterior, observations)
    domain = Domain.for_runs(fit._posterior, bounds)
    if inputs is None:
        columns = np.flatnonzero(~observed.known)[:MAX_INPUTS].tolist()
    else:
        columns = [fit._job.inputs.index(name) for name in inputs]
    for column in columns:
        if observed.known[column]:
            name = fit.input_names[column]
            raise ValueError(f"{name!r} is a known input, of which nothing is ruled out.")
    domain.check_reach(fit._posterior)

    def keep_plausible(points: np.ndarray) -> np.ndarray:
        implausibility = matching.implausibility(emulation, observed, domain.codes(points))
        return points[implausibility <= matching.CUTOFF]

    # A point lies in the unit cube: it holds each input's quantile under that input's distribution.
    all_points = domain.sample(NUM_POINTS, rng)
    plausible = keep_plausible(all_points)
    share = f"{len(plausible) / NUM_POINTS:.1%}" if len(plausible) >= 8 else "under 0.1%"
    if len(plausible) < MIN_PLAUSIBLE_POINTS:
        plausible = keep_plausible(matching.not_ruled_out(emulation, observed, domain, 4, rng))

    axes, values = [], []
    for column in columns:
        marginal = domain.dimensions[column].marginal
        levels = marginal.given() if isinstance(marginal, Levels) else []
        all_values = marginal.ppf(all_points[:, column])
        name = fit.input_names[column]
        axes.append(InputAxis.covering(name, all_values, levels, marginal.logarithmic))
        values.append(marginal.ppf(plausible[:, column]))

    def draw_marginal(ax: "Axes", i: int) -> None:
        ax.hist(values[i], axes[i].bin_edges(NUM_BINS), color="C0", histtype="stepfilled")

    def draw_pair(ax: "Axes", i: int, j: int) -> None:
        edges = axes[i].bin_edges(NUM_BINS), axes[j].bin_edges(NUM_BINS)
        counts, _, _ = np.histogram2d(values[i], values[j], edges)
        largest = max(counts.max(), 1)
        # An empty cell stays white, and the colours start below zero so that any other is visible.
        occupied = np.ma.masked_equal(counts.T, 0)
        ax.pcolormesh(*edges, occupied, cmap="Blues", vmin=-largest / 3, vmax=largest)

    title = f"not ruled out: {share} of the domain" if len(plausible) else "everything is ruled out"
    return corner_plot(axes, draw_marginal, draw_pair, title)
