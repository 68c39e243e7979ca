"""The plot of the held-out predictions that `Fit.validate` returns."""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import (
    band_key,
    caption,
    dot_key,
    line_key,
    literal,
    panels,
    percent,
    sample_points,
)
from bppr_jax.plots.checks import draw_reliability
from bppr_jax.posterior.analysis.subsets import position

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REQUIRED_VARIABLES = "y", "mean", "lower", "upper", "z", "rmse", "coverage", "r2"


def validation(checked: "xr.Dataset", *, output: str | int | None = None) -> "Figure":
    """Plot held-out predictions against actual values, and their standardised errors.

    `checked` is the result of `Fit.validate`. Several outputs are standardised and pooled, unless
    `output` names one. For two classes this is a reliability diagram: the observed share of the
    second class against its predicted probability.
    """
    if not all(name in getattr(checked, "data_vars", ()) for name in _REQUIRED_VARIABLES):
        raise TypeError(f"This plots the result of fit.validate(), not a {type(checked).__name__}.")
    data, name = _select_outputs(checked, output)
    prob = checked.attrs["prob"]
    if num_training := checked.attrs.get("num_seen"):
        source = f"{num_training} are training rows"
    else:
        source = f"held out ({checked.attrs['method']})"
    y, mean, lower, upper = (data[key].values for key in ("y", "mean", "lower", "upper"))

    is_binary = "log_loss" in data
    if is_binary:
        figure, (ax,) = panels(1, size=(4.8, 4.8))
        draw_reliability(ax, mean.ravel(), y.ravel(), prob, data.attrs["positive"])
        ax.set_title(f"{source}\nlog loss {data['log_loss'].item():.3g}", fontsize="medium")
        return figure

    is_pooled = y.ndim > 1
    if is_pooled:
        center, sd = y.mean(axis=0), y.std(axis=0)
        scale = np.where(sd > 0, sd, 1.0)
        y, mean, lower, upper = ((values - center) / scale for values in (y, mean, lower, upper))
    shown = sample_points(y.size)
    y, mean, lower, upper = (values.ravel()[shown] for values in (y, mean, lower, upper))
    z_scores = data["z"].values.ravel()[shown]
    is_covered = (lower <= y) & (y <= upper)
    colors = np.where(is_covered, "C0", "C1").tolist()

    figure, (predictions_ax, errors_ax, quantiles_ax) = panels(3, size=(3.7, 3.9))
    predictions_ax.vlines(y, lower, upper, colors, alpha=0.3, linewidth=0.8)
    predictions_ax.scatter(y, mean, s=8, c=colors)
    predictions_ax.axline((y[0], y[0]), slope=1, color="C3", linewidth=1)
    predictions_ax.set(xlabel=f"actual {name}", ylabel=f"predicted {name}")
    _draw_errors(errors_ax, mean, z_scores, colors, prob)
    errors_ax.set_xlabel(f"predicted {name}")
    _draw_normal_quantiles(quantiles_ax, z_scores)
    marks = [
        dot_key(f"inside its {percent(prob)} interval", "C0"),
        dot_key("outside it", "C1"),
        band_key(f"where {percent(prob)} of the errors should lie", "0.6"),
        line_key("perfect agreement", "C3"),
    ]
    figure.legend(handles=marks, loc="outside lower center", ncols=len(marks), frameon=False)
    score = f"median R² {data['r2'].median():.3f}" if is_pooled else f"RMSE {data['rmse']:.3g}"
    coverage = f"{percent(prob)} intervals cover {data['coverage'].mean():.0%}"
    figure.suptitle(caption(f"{source}: {score}; {coverage}", 120), fontsize="medium")
    return figure


def _draw_errors(
    ax: "Axes", mean: np.ndarray, z_scores: np.ndarray, colors: list[str], prob: float
) -> None:
    """Draw standardised errors against predictions, over their central `prob` band."""
    from scipy.special import ndtri

    ax.scatter(mean, z_scores, s=8, c=colors)
    ax.axhspan(ndtri((1 - prob) / 2), ndtri((1 + prob) / 2), color="0.92", zorder=0)
    ax.axhline(0, color="C3", linewidth=1)
    ax.set_ylabel("error, in predicted sds")


def _draw_normal_quantiles(ax: "Axes", z_scores: np.ndarray) -> None:
    """Draw a normal Q-Q plot of the standardised errors."""
    from scipy.special import ndtri

    probabilities = (np.arange(len(z_scores)) + 0.5) / len(z_scores)
    ax.plot(ndtri(probabilities), np.sort(z_scores), ".", markersize=4)
    ax.axline((0, 0), slope=1, color="C3", linewidth=1)
    ax.set(xlabel="normal quantile", ylabel="error, in predicted sds")


def _select_outputs(checked: "xr.Dataset", output: str | int | None) -> tuple["xr.Dataset", str]:
    """Return the results of the chosen output, or of all that were observed, and a label."""
    # Several outputs are named by a coordinate, and a single one by an attribute.
    names = np.atleast_1d(checked.coords.get("output", checked.attrs.get("output", "y"))).tolist()
    if output is None and len(names) > 1:
        return checked.isel(output=checked["rmse"].notnull().values), "outputs, standardised"
    if not isinstance(output, str):
        index = position("output", output or 0, len(names))
    elif output in names:
        index = names.index(output)
    else:
        raise ValueError(f"There is no output named {output!r}. The outputs are {listing(names)}.")
    data = checked.isel(output=index, missing_dims="ignore")
    if data["rmse"].isnull():
        raise ValueError(f"The output {names[index]!r} is missing in every training row.")
    return data, literal(names[index])
