"""Plots along the outputs of a multivariate fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import literal, one_panel, percent
from bppr_jax.plots.checks import read_inputs, training_note
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.posterior.validation.testing import read_response
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default colours repeat after this many lines.
MAX_LEGEND = 10
MAX_NAMED_OUTPUTS = 12


def basis(fit: Fit, *, grid: Any = None, ax: "Axes | None" = None) -> "Axes":
    """What one standard deviation of each component adds to the outputs.

    `grid` gives each output's place on the horizontal axis, such as its time.
    """
    response, places = fit._posterior.response, _places(fit, grid)
    ax = _output_axes(fit, grid, ax)
    for index, (row, share) in enumerate(zip(response.loadings, response.explained, strict=True)):
        ax.plot(places, np.where(response.absent, np.nan, row), label=f"{index}: {share:.1%}")
    ax.legend(handles=list(ax.lines)[-fit.num_components :][:MAX_LEGEND], title="component")
    scale = f", in the {response.link} of y" * bool(response.link)
    ax.set_ylabel(f"change for one sd of the component{scale}")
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
    """The predicted curve of each row of X with its pointwise band, and dots for y if given.

    `grid` gives each output's place on the horizontal axis, such as its time.
    """
    prob, places, codes = intervals.check_prob(prob), _places(fit, grid), read_inputs(fit, X)
    Y = None if y is None else read_response(fit._posterior, X, y, len(codes))
    own = of_new_rows(fit._posterior, len(codes)) if noise else None
    lower, upper = intervals.interval(fit._posterior, codes, prob, own)
    ax = _output_axes(fit, grid, ax)
    for row, mean in enumerate(predict.mean(fit._posterior, codes)):
        color = ax.plot(places, mean, label=f"row {row}")[0].get_color()
        ax.fill_between(places, lower[row], upper[row], color=color, alpha=0.25, linewidth=0)
        if Y is not None:
            ax.plot(places, Y[row], ".", color=color, markersize=4)
    if Y is not None:
        ax.set_title(training_note(fit, codes, Y), fontsize="medium")
    if 1 < len(codes) <= MAX_LEGEND:
        ax.legend()
    ax.set_ylabel(f"prediction ({percent(prob)} band)")
    return ax


def _places(fit: Fit, grid: Any) -> np.ndarray:
    count = len(fit.output_names)
    if count < 2:
        raise ValueError("This plot runs along the outputs, but the fit has only one.")
    places = np.arange(count) if grid is None else np.asarray(grid)
    if places.shape != (count,):
        raise ValueError(
            f"grid must hold one value for each of the {count} outputs, but its shape is "
            f"{places.shape}."
        )
    return places


def _output_axes(fit: Fit, grid: Any, ax: "Axes | None") -> "Axes":
    ax, names = one_panel(ax, (6.5, 4.0)), fit.output_names
    if grid is None and len(names) <= MAX_NAMED_OUTPUTS:
        ax.set_xticks(range(len(names)), map(literal, names), rotation=90 * (len(names) > 6))
    ax.set_xlabel(literal(getattr(grid, "name", None) or "output"))
    return ax
