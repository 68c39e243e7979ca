"""Figures, labels and bands that all the plots share."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More points than this hide each other, so a sample of them is drawn.
MAX_POINTS = 5000


def literal(text: object) -> str:
    """Text that Matplotlib shows as typed, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def one_panel(ax: "Axes | None", size: tuple[float, float] = (5.5, 4.0)) -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7), **options: Any
) -> tuple["Figure", list["Axes"]]:
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figsize = (size[0] * columns, size[1] * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def mean_and_band(draws: Any, prob: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the ends of the central interval, over leading axes of chain and draw."""
    values, tail = np.asarray(draws), (1 - check_prob(prob)) / 2
    lower, upper = np.quantile(values, [tail, 1 - tail], axis=(0, 1))
    return values.mean(axis=(0, 1)), lower, upper


def one_output(fit: Fit, output: str | int | None) -> int:
    """The position of the output to plot, which has to be named if there are several."""
    if output is None and len(fit.output_names) > 1:
        raise ValueError(
            f"This fit has {len(fit.output_names)} outputs. Choose one by name or by position, "
            f"such as output={fit.output_names[0]!r}."
        )
    index = output_index(fit._posterior, 0 if output is None else output)
    fit._posterior.response.require_present(index)
    return index


def sample_points(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, MAX_POINTS), replace=False))


def wrapped(text: str, width: int) -> str:
    """A caption of a few lines, shown as typed."""
    return literal(textwrap.fill(text, width, max_lines=5, placeholder=" ..."))


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"
