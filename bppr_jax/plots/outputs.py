"""Plots of a fit with several outputs, which lie along the horizontal axis.

The outputs are fitted through a few *components*, which by default are their principal components.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import (
    MAX_LEGEND_ENTRIES,
    MAX_NAMED_OUTPUTS,
    band_key,
    dot_key,
    line_key,
    literal,
    name_x_ticks,
    one_panel,
    panels,
    percent,
)
from bppr_jax.plots.checks import encode_inputs, training_rows_warning
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.posterior.validation.testing import read_response
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERED_NAME = re.compile(r"(?:(.+?)\s*[=_ ]\s*)?([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)")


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

    With y, and unless `ax` is given, a second panel shows the residuals within the same bands. The
    result is the axes of the curves. `grid` gives each output's position on the horizontal axis,
    such as its time; by default it is the outputs' names, if they are numbers.
    """
    prob = intervals.check_prob(prob)
    positions = _output_positions(fit, grid)
    codes = encode_inputs(fit, X)
    Y = None if y is None else read_response(fit._posterior, X, y, len(codes))
    row_noise = of_new_rows(fit._posterior, len(codes)) if noise else None
    lower, upper = intervals.interval(fit._posterior, codes, prob, row_noise)
    residuals_ax = None
    if Y is not None and ax is None:
        _, (ax, residuals_ax) = panels(2, 1, (6.5, 2.8), sharex=True, height_ratios=(2, 1))
    ax = _output_axes(fit, grid, ax)
    band: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}
    for row, mean in enumerate(predict.mean(fit._posterior, codes)):
        color = ax.plot(positions, mean, label=f"row {row}")[0].get_color()
        ax.fill_between(positions, lower[row], upper[row], color=color, **band)
        if Y is not None:
            ax.plot(positions, Y[row], ".", color=color, markersize=4)
            if residuals_ax is not None:
                ends = lower[row] - mean, upper[row] - mean
                residuals_ax.fill_between(positions, *ends, color=color, **band)
                residuals_ax.plot(positions, Y[row] - mean, ".", color=color, markersize=4)
    if Y is not None:
        ax.set_title(training_rows_warning(fit, codes, Y), fontsize="medium")
    if residuals_ax is not None:
        _output_axes(fit, grid, residuals_ax).set_ylabel("actual - predicted")
        residuals_ax.axhline(0, color="0.3", linewidth=0.8)
        ax.set_xlabel("")
    marks = [line_key("predicted", "0.3"), band_key(f"{percent(prob)} interval", "0.3")]
    marks += [dot_key("actual", "0.3")] if Y is not None else []
    rows = ax.get_legend_handles_labels()[0] if 1 < len(codes) <= MAX_LEGEND_ENTRIES else []
    ax.legend(handles=[*marks, *rows], fontsize="small")
    ax.set_ylabel(f"prediction ({percent(prob)} band)")
    return ax


def _coordinate(fit: Fit) -> tuple[str, np.ndarray] | None:
    """Return a label and the outputs' positions, if their names are numbers in order.

    The names may share a prefix that ends in a sign, as in "time=0.5" or "t_0.5".
    """
    matches = [_NUMBERED_NAME.fullmatch(name) for name in fit.output_names]
    parts = [match.groups("") for match in matches if match]
    if len(parts) < len(matches) or len({prefix for prefix, _ in parts}) > 1:
        return None
    positions = np.array([float(number) for _, number in parts])
    if not (np.all(np.diff(positions) > 0) or np.all(np.diff(positions) < 0)):
        return None
    return parts[0][0] or "output", positions


def _output_positions(fit: Fit, grid: Any) -> np.ndarray:
    """Return where the outputs lie on the axis: at `grid`, at their coordinate, or at 0, 1, ..."""
    count = len(fit.output_names)
    if count < 2:
        raise ValueError("This plot runs along the outputs, but the fit has only one.")
    if grid is None:
        coordinate = _coordinate(fit)
        return coordinate[1] if coordinate else np.arange(count)
    positions = np.asarray(grid)
    if positions.shape != (count,):
        raise ValueError(
            f"grid must hold one value for each of the {count} outputs, but its shape is "
            f"{positions.shape}."
        )
    return positions


def _output_axes(fit: Fit, grid: Any, ax: "Axes | None") -> "Axes":
    """Return a panel whose horizontal axis is labelled for the outputs."""
    ax, names = one_panel(ax, (6.5, 4.0)), fit.output_names
    if grid is None and (coordinate := _coordinate(fit)):
        ax.set_xlabel(literal(coordinate[0]))
        return ax
    if grid is None and len(names) <= MAX_NAMED_OUTPUTS:
        name_x_ticks(ax, names, max_horizontal=6)
    ax.set_xlabel(literal(getattr(grid, "name", None) or "output"))
    return ax
