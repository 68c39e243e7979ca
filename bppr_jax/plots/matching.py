"""The plot of what history matching leaves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.space import Levels
from bppr_jax.plots.triangle import MAX_INPUTS, Axis, triangle
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import matching
from bppr_jax.posterior.calibration.observations import Observations, read
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS, BINS = 2**13, 20
# With fewer of them left than this, what is left is sought by the sampler.
ENOUGH = 500


def not_ruled_out(
    fit: Fit,
    observations: Observations,
    inputs: Sequence[str | int] | None = None,
    *,
    bounds: Any = None,
) -> "Figure":
    """Where the inputs lie whose implausibility is at most 3: alone, and in pairs.

    The darker a cell, the more of the other inputs' values are left there. The title gives the
    share of the domain that is left.

    Args:
        inputs: By default the first 8 unknown ones.
        bounds: As for `Fit.suggest`.
    """
    emulation, seen, rng = fit._emulation, read(fit._posterior, observations), fit._rng(None)
    domain, places = Domain.for_runs(fit._posterior, bounds), np.flatnonzero(~seen.known)
    chosen = places[:MAX_INPUTS] if inputs is None else list(map(fit._job.inputs.index, inputs))
    if known := [fit.input_names[place] for place in chosen if seen.known[place]]:
        raise ValueError(f"{known[0]!r} is a known input, of which nothing is ruled out.")

    def left_of(points: np.ndarray) -> np.ndarray:
        return points[
            matching.implausibility(emulation, seen, domain.codes(points)) <= matching.CUTOFF
        ]

    everywhere = domain.sample(POINTS, rng)
    left = left_of(everywhere)
    share = f"{len(left) / POINTS:.1%}" if len(left) >= 8 else "under 0.1%"
    if len(left) < ENOUGH:
        left = left_of(matching.not_ruled_out(emulation, seen, domain, 4, rng))
    axes, values = [], []
    for place in chosen:
        law = domain.sides[place].law
        levels = law.given() if isinstance(law, Levels) else []
        axes.append(
            Axis.of(fit.input_names[place], law.ppf(everywhere[:, place]), levels, law.logarithmic)
        )
        values.append(law.ppf(left[:, place]))

    def alone(ax: "Axes", i: int) -> None:
        ax.hist(values[i], axes[i].edges(BINS), color="C0", histtype="stepfilled")

    def together(ax: "Axes", i: int, j: int) -> None:
        edges = axes[i].edges(BINS), axes[j].edges(BINS)
        counts = np.histogram2d(values[i], values[j], edges)[0].T
        most = max(counts.max(), 1)
        ax.pcolormesh(
            *edges, np.ma.masked_equal(counts, 0), cmap="Blues", vmin=-most / 3, vmax=most
        )

    title = f"not ruled out: {share} of the domain" if len(left) else "everything is ruled out"
    return triangle(axes, alone, together, title)
