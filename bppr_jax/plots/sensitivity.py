"""Plots of the inputs' shares of the variance of f: Sobol indices and Shapley effects."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import literal, mean_and_band, one_panel, percent, state_assumption
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# The bars of one input take up this share of the distance to the next input.
BARS_HEIGHT = 0.8


def sobol(
    fit: Fit,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot first-order and total Sobol indices with their intervals, overall or for one output.

    `options` go to `Fit.sobol`.
    """
    labels = {"first_order": "first order", "total": "total"}
    return _plot_shares(fit, lambda: fit.sobol(**options), labels, prob, output, ax)


def shapley(
    fit: Fit,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot Shapley effects with their intervals, overall or for one output.

    `options` go to `Fit.shapley`.
    """
    labels = {"effect": "Shapley effect"}
    return _plot_shares(fit, lambda: fit.shapley(**options), labels, prob, output, ax)


def _plot_shares(
    fit: Fit,
    analyse: Callable[[], "xr.Dataset"],
    labels: dict[str, str],
    prob: float,
    output: str | int | None,
    ax: "Axes | None",
) -> "Axes":
    """Check the arguments, run the analysis, and draw a bar for each variable in `labels`."""
    prob = check_prob(prob)
    if output is not None:
        output = output_index(fit._posterior, output)
    indices = analyse()
    features = indices["feature"].values
    positions, height = np.arange(len(features)), BARS_HEIGHT / len(labels)
    ax = one_panel(ax, (5.5, 2.0 + 0.4 * len(positions)))
    for place, (name, label) in enumerate(labels.items()):
        draws = indices[name]
        if output is not None and "output" in indices.dims:
            draws = indices[f"{name}_by_output"].isel(output=output)
        mean, lower, upper = mean_and_band(draws, prob)
        centres = positions + (place + 0.5) * height - BARS_HEIGHT / 2
        ax.barh(centres, mean, height=height, label=label)
        ax.hlines(centres, lower, upper, color="black", linewidth=1)
    ax.set_yticks(positions, [literal(name) for name in features])
    ax.set_ylim(len(positions) - 0.4, -0.6)  # The first input is at the top.
    variance = "the variance" if output is None else f"the variance of {fit.output_names[output]}"
    ax.set_xlabel(literal(f"share of {variance} ({percent(prob)} interval)"))
    state_assumption(ax, indices.attrs["assumed"])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
