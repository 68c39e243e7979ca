"""Helpers that all the plots share: panels, labels, credible bands and subsamples."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More points than this hide each other, so a sample of them is drawn.
MAX_POINTS = 5000
# Matplotlib's colours repeat after this many lines, so a longer legend would mislead.
MAX_LEGEND_ENTRIES = 10
# Up to this many outputs are named along an axis.
MAX_NAMED_OUTPUTS = 12


def literal(text: object) -> str:
    """Escape text so that Matplotlib shows it as typed, and does not read $...$ as mathematics."""
    return str(text).replace("$", r"\$")


def caption(text: str, width: int) -> str:
    """Wrap text to at most five lines of `width` characters, to be shown as typed."""
    return literal(textwrap.fill(text, width, max_lines=5, placeholder=" ..."))


def percent(share: float) -> str:
    """Format 0.95 as 95%, and 0.975 as 97.5%."""
    return f"{100 * share:.4g}%"


def line_key(label: str, color: str) -> "Artist":
    """Return a legend's entry for a line."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=color, label=label)


def dot_key(label: str, color: str) -> "Artist":
    """Return a legend's entry for dots."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=color, label=label, marker=".", linestyle="none")


def band_key(label: str, color: str) -> "Artist":
    """Return a legend's entry for a shaded band."""
    from matplotlib.patches import Patch

    return Patch(color=color, alpha=0.25, linewidth=0, label=label)


def one_panel(ax: "Axes | None", size: tuple[float, float] = (5.5, 4.0)) -> "Axes":
    """Return the caller's axes or, if there are none, those of a new figure of `size` inches."""
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    return ax


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7), **options: Any
) -> tuple["Figure", list["Axes"]]:
    """Make a figure with a grid of `count` panels, each of `size` inches.

    `options` go to `plt.subplots`.
    """
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width, height = size
    figsize = (width * columns, height * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def state_assumption(ax: "Axes", assumed: str) -> None:
    """Write under the axis label which distribution of the inputs a result depends on."""
    ax.annotate(
        caption(assumed, 80),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -6),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="x-small",
    )


def name_x_ticks(ax: "Axes", names: Sequence[Any] | np.ndarray, max_horizontal: int) -> None:
    """Label the positions 0, 1, ... with names, which stand upright if there are many."""
    rotation = 90 if len(names) > max_horizontal else 0
    ax.set_xticks(range(len(names)), [literal(name) for name in names], rotation=rotation)


def axis_scale(feature: Feature) -> str:
    """Return "log" for a positive input that is fitted on a log scale, and otherwise "linear"."""
    return "log" if feature.logarithmic and feature.lower > 0 else "linear"


def mean_and_band(draws: Any, prob: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and the ends of the central interval of draws of shape (chain, draw, ...)."""
    values = np.asarray(draws)
    tail = (1 - check_prob(prob)) / 2
    lower, upper = np.quantile(values, [tail, 1 - tail], axis=(0, 1))
    return values.mean(axis=(0, 1)), lower, upper


def one_output(fit: Fit, output: str | int | None) -> int:
    """Return the position of the output to plot, which must be named if there are several."""
    if output is None and len(fit.output_names) > 1:
        raise ValueError(
            f"This fit has {len(fit.output_names)} outputs. Choose one by name or by position, "
            f"such as output={fit.output_names[0]!r}."
        )
    index = output_index(fit._posterior, 0 if output is None else output)
    fit._posterior.response.require_present(index)
    return index


def sample_points(count: int) -> np.ndarray:
    """Return the indices of the points to draw: all `count`, or a fixed sample of `MAX_POINTS`."""
    chosen = np.random.default_rng(0).choice(count, min(count, MAX_POINTS), replace=False)
    return np.sort(chosen)
