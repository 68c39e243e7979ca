"""A panel for each input, and below them one for each pair."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_INPUTS = 8
# Whole numbers within this range get a bin each.
MAX_WHOLE = 30


class Axis(NamedTuple):
    """An input's extent. Levels stand at their positions."""

    name: str
    lower: float
    upper: float
    levels: Sequence[Any]
    log: bool
    stepped: bool

    @classmethod
    def of(cls, name: str, values: np.ndarray, levels: Sequence[Any], log: bool) -> "Axis":
        lower, upper = (0, len(levels) - 1) if levels else (values.min(), values.max())
        if levels or (np.all(values % 1 == 0) and upper - lower < MAX_WHOLE):
            return cls(name, lower - 0.5, upper + 0.5, levels, False, True)
        slack = 0.0 if upper > lower else 0.01 * abs(upper)
        return cls(name, lower - slack, upper + slack, levels, log and lower > 0, False)

    def edges(self, count: int) -> Any:
        if self.stepped:
            return np.arange(self.lower, self.upper + 0.5)
        return (np.geomspace if self.log else np.linspace)(self.lower, self.upper, count + 1)

    def number(self, value: Any) -> float:
        """NaN for None, which Matplotlib does not draw."""
        if value is None or not self.levels:
            return np.nan if value is None else float(value)
        if value not in self.levels:
            raise ValueError(f"{self.name!r} has the levels {listing(self.levels)}, not {value!r}.")
        return self.levels.index(value)

    def jittered(self, values: np.ndarray, seed: int) -> np.ndarray:
        return values + self.stepped * np.random.default_rng(seed).uniform(-0.3, 0.3, len(values))

    def dress(self, ax: "Axes", side: str, labelled: bool) -> None:
        settings: Any = {f"{side}scale": "log" if self.log else "linear"}
        ax.set(**settings, **{f"{side}lim": (self.lower, self.upper)})
        axis = getattr(ax, f"{side}axis")
        if self.levels:
            axis.set_ticks(range(len(self.levels)), list(map(literal, self.levels)))
        elif self.log and self.upper < 100 * self.lower:
            from matplotlib import ticker

            wide = self.upper > 5 * self.lower
            axis.set_major_locator(
                ticker.LogLocator(subs=(1, 3)) if wide else ticker.MaxNLocator(3)
            )
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
        elif not self.log:
            ax.locator_params(side, nbins=3, integer=self.stepped)  # type: ignore[arg-type]
        axis.set_label_text(literal(self.name) * labelled)
        axis.set_tick_params(which="both", label1On=labelled, labelsize="small")


def triangle(
    axes: Sequence[Axis],
    alone: Callable[["Axes", int], None],
    together: Callable[["Axes", int, int], None],
    title: str,
) -> "Figure":
    """`together(ax, i, j)` draws input i across and input j up."""
    import matplotlib.pyplot as plt

    count = len(axes)
    if not count:
        raise ValueError("inputs must name at least one input.")
    side = max(1.7 * count + 0.6, 4.0)
    figure = plt.figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(count, count)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax = figure.add_subplot(grid[row, column])
        if row == column:
            alone(ax, row)
            ax.set_yticks([])
        else:
            together(ax, column, row)
            axes[row].dress(ax, "y", column == 0)
        axes[column].dress(ax, "x", row == count - 1)
    figure.suptitle(title, fontsize="medium")
    return figure
