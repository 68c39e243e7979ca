"""A corner plot: a panel for each input on the diagonal, and below it one for each pair."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The number of inputs that a corner plot shows by default.
MAX_INPUTS = 8
# Whole numbers that span less than this get a bin each.
MAX_DISCRETE_SPAN = 30


class InputAxis(NamedTuple):
    """How one input is laid out along an axis. A category's levels stand at 0, 1, 2 and so on."""

    name: str
    lower: float
    upper: float
    levels: Sequence[Any]  # empty for a numeric input
    is_log: bool
    is_discrete: bool

    @classmethod
    def covering(
        cls, name: str, values: np.ndarray, levels: Sequence[Any], is_log: bool
    ) -> "InputAxis":
        """Return the axis that spans all the levels or, if there are none, all the values."""
        lower, upper = (0, len(levels) - 1) if levels else (values.min(), values.max())
        if levels or (np.all(values % 1 == 0) and upper - lower < MAX_DISCRETE_SPAN):
            return cls(name, lower - 0.5, upper + 0.5, levels, is_log=False, is_discrete=True)
        margin = 0.0 if upper > lower else 0.01 * abs(upper)  # Even a constant needs some width.
        is_log = is_log and lower > 0
        return cls(name, lower - margin, upper + margin, levels, is_log, is_discrete=False)

    def bin_edges(self, num_bins: int) -> Any:
        """Return the edges of `num_bins` bins of equal width, or of one for each discrete value."""
        if self.is_discrete:
            return np.arange(self.lower, self.upper + 0.5)
        if self.is_log:
            return np.geomspace(self.lower, self.upper, num_bins + 1)
        return np.linspace(self.lower, self.upper, num_bins + 1)

    def coordinate(self, value: Any) -> float:
        """Return where a number or a level lies. None gives NaN, which Matplotlib does not draw."""
        if value is None:
            return np.nan
        if not self.levels:
            return float(value)
        if value not in self.levels:
            raise ValueError(f"{self.name!r} has the levels {listing(self.levels)}, not {value!r}.")
        return self.levels.index(value)

    def jittered(self, values: np.ndarray, seed: int) -> np.ndarray:
        """Scatter discrete values a little, so that their points do not hide each other."""
        if not self.is_discrete:
            return values
        return values + np.random.default_rng(seed).uniform(-0.3, 0.3, len(values))

    def apply_to(self, ax: "Axes", which: Literal["x", "y"], labelled: bool) -> None:
        """Set the scale, limits and ticks of one axis of a panel, and its labels if `labelled`."""
        from matplotlib import ticker

        scale, limits = "log" if self.is_log else "linear", (self.lower, self.upper)
        if which == "x":
            ax.set(xscale=scale, xlim=limits)
        else:
            ax.set(yscale=scale, ylim=limits)
        axis = ax.xaxis if which == "x" else ax.yaxis
        if self.levels:
            axis.set_ticks(range(len(self.levels)), [literal(level) for level in self.levels])
        elif not self.is_log:
            ax.locator_params(which, nbins=3, integer=self.is_discrete)
        elif self.upper < 100 * self.lower:
            # Within two decades, the default labels of a log axis are too few or overlap.
            if self.upper > 5 * self.lower:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            else:
                axis.set_major_locator(ticker.MaxNLocator(3))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
        axis.set_label_text(literal(self.name) if labelled else "")
        axis.set_tick_params(which="both", label1On=labelled, labelsize="small")


def corner_plot(
    inputs: Sequence[InputAxis],
    draw_marginal: Callable[["Axes", int], None],
    draw_pair: Callable[["Axes", int, int], None],
    title: str,
) -> "Figure":
    """Lay out a corner plot, and fill its panels with the two functions.

    `draw_marginal(ax, i)` draws input i alone. `draw_pair(ax, i, j)` draws input i on the
    horizontal axis and input j on the vertical one.
    """
    import matplotlib.pyplot as plt

    count = len(inputs)
    if not count:
        raise ValueError("inputs must name at least one input.")
    inches = max(1.7 * count + 0.6, 4.0)
    figure = plt.figure(figsize=(inches, inches), layout="constrained")
    grid = figure.add_gridspec(count, count)
    for row in range(count):
        for column in range(row + 1):
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                draw_marginal(ax, row)
                ax.set_yticks([])
            else:
                draw_pair(ax, column, row)
                inputs[row].apply_to(ax, "y", labelled=column == 0)
            inputs[column].apply_to(ax, "x", labelled=row == count - 1)
    figure.suptitle(title, fontsize="medium")
    return figure
