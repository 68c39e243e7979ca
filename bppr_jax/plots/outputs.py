"""Plots of a fit with several outputs, which lie along the horizontal axis.

The outputs are fitted through a few *components*, which by default are their principal components.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import (
    MAX_LEGEND_ENTRIES,
    MAX_NAMED_OUTPUTS,
    literal,
    name_x_ticks,
    one_panel,
    percent,
)
from bppr_jax.plots.checks import encode_inputs, training_rows_warning
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.posterior.validation.testing import read_response
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def basis(fit: Fit, *, grid: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot what one standard deviation of each component adds to the outputs.

    `grid` gives each output's position on the horizontal axis, such as its time.
    """
    response = fit._posterior.response
    positions = _output_positions(fit, grid)
    ax = _output_axes(fit, grid, ax)
    lines = []
    for component, share in enumerate(response.explained):
        loadings = np.where(response.absent, np.nan, response.loadings[component])
        lines += ax.plot(positions, loadings, label=f"{component}: {share:.1%}")
    ax.legend(handles=lines[:MAX_LEGEND_ENTRIES], title="component")
    label = "change for one sd of the component"
    if response.link:
        label += f", in the {response.link} of y"
    ax.set_ylabel(label)
    return ax


def curves(
    fit: Fit,
    X: Any,
    y: Any = None,
    *,
    prob: float = 0.95,
    noise: bool = True,
    grid: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the predicted curve of each row of X with its pointwise band, and dots for y if given.

    `grid` gives each output's position on the horizontal axis, such as its time.
    """
    prob = intervals.check_prob(prob)
    positions = _output_positions(fit, grid)
    codes = encode_inputs(fit, X)
    Y = None if y is None else read_response(fit._posterior, X, y, len(codes))
    row_noise = of_new_rows(fit._posterior, len(codes)) if noise else None
    lower, upper = intervals.interval(fit._posterior, codes, prob, row_noise)
    ax = _output_axes(fit, grid, ax)
    for row, mean in enumerate(predict.mean(fit._posterior, codes)):
        color = ax.plot(positions, mean, label=f"row {row}")[0].get_color()
        ax.fill_between(positions, lower[row], upper[row], color=color, alpha=0.25, linewidth=0)
        if Y is not None:
            ax.plot(positions, Y[row], ".", color=color, markersize=4)
    if Y is not None:
        ax.set_title(training_rows_warning(fit, codes, Y), fontsize="medium")
    if 1 < len(codes) <= MAX_LEGEND_ENTRIES:
        ax.legend()
    ax.set_ylabel(f"prediction ({percent(prob)} band)")
    return ax


def _output_positions(fit: Fit, grid: Any) -> np.ndarray:
    """Return where the outputs lie on the horizontal axis: at `grid`, or else at 0, 1, 2, ..."""
    count = len(fit.output_names)
    if count < 2:
        raise ValueError("This plot runs along the outputs, but the fit has only one.")
    positions = np.arange(count) if grid is None else np.asarray(grid)
    if positions.shape != (count,):
        raise ValueError(
            f"grid must hold one value for each of the {count} outputs, but its shape is "
            f"{positions.shape}."
        )
    return positions


def _output_axes(fit: Fit, grid: Any, ax: "Axes | None") -> "Axes":
    """Return a panel whose horizontal axis is labelled for the outputs."""
    ax, names = one_panel(ax, (6.5, 4.0)), fit.output_names
    if grid is None and len(names) <= MAX_NAMED_OUTPUTS:
        name_x_ticks(ax, names, max_horizontal=6)
    ax.set_xlabel(literal(getattr(grid, "name", None) or "output"))
    return ax
