"""The plot of what `Fit.validate` found."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import literal, panels, percent, sample_points, wrapped
from bppr_jax.plots.checks import reliability
from bppr_jax.posterior.analysis.subsets import position

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEEDED = "y", "mean", "lower", "upper", "z", "rmse", "coverage", "r2"


def validation(checked: "xr.Dataset", *, output: str | int | None = None) -> "Figure":
    """Held-out predictions against actual values, and the standardised errors against normal ones.

    Several outputs are standardised and pooled, unless `output` names one. For two classes it sets
    the share of the second against its predicted probability.
    """
    if not all(name in getattr(checked, "data_vars", ()) for name in _NEEDED):
        raise TypeError(f"This plots the result of fit.validate(), not a {type(checked).__name__}.")
    data, name = _chosen(checked, output)
    prob, seen = checked.attrs["prob"], checked.attrs.get("num_seen")
    source = f"{seen} are training rows" if seen else f"held out ({checked.attrs['method']})"
    if "log_loss" in data:
        figure, (ax,) = panels(1, size=(4.8, 4.8))
        reliability(
            ax, data["mean"].values.ravel(), data["y"].values.ravel(), prob, data.attrs["positive"]
        )
        ax.set_title(f"{source}\nlog loss {data['log_loss'].item():.3g}", fontsize="medium")
        return figure
    y, mean, lower, upper, z = (data[key].values for key in _NEEDED[:5])
    if pooled := y.ndim > 1:
        center, sd = y.mean(axis=0), np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
        y, mean, lower, upper = ((each - center) / sd for each in (y, mean, lower, upper))
    shown = sample_points(y.size)
    figure, axes = panels(3, size=(3.7, 3.9))
    y, mean, lower, upper = (each.ravel()[shown] for each in (y, mean, lower, upper))
    colors = np.where((lower <= y) & (y <= upper), "C0", "C1").tolist()
    axes[0].vlines(y, lower, upper, colors, alpha=0.3, linewidth=0.8)
    axes[0].scatter(y, mean, 8, colors)
    axes[0].axline((y[0], y[0]), slope=1, color="C3", linewidth=1)
    axes[0].set(xlabel=f"actual {name}", ylabel=f"predicted {name}")
    _errors(axes[1], axes[2], mean, z.ravel()[shown], colors, prob)
    axes[1].set_xlabel(f"predicted {name}")
    score = f"median R² {data['r2'].median():.3f}" if pooled else f"RMSE {data['rmse']:.3g}"
    covered = f"{percent(prob)} intervals cover {data['coverage'].mean():.0%}"
    figure.suptitle(wrapped(f"{source}: {score}; {covered}", 120), fontsize="medium")
    return figure


def _errors(along: "Axes", ordered: "Axes", mean: Any, z: Any, colors: Any, prob: float) -> None:
    from scipy.special import ndtri

    along.scatter(mean, z, 8, colors)
    along.axhspan(*ndtri([(1 - prob) / 2, (1 + prob) / 2]), color="0.92", zorder=0)
    along.axhline(0, color="C3", linewidth=1)
    along.set_ylabel("error, in predicted sds")
    ordered.plot(ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", markersize=4)
    ordered.axline((0, 0), slope=1, color="C3", linewidth=1)
    ordered.set(xlabel="normal quantile", ylabel="error, in predicted sds")


def _chosen(checked: "xr.Dataset", output: str | int | None) -> tuple["xr.Dataset", str]:
    """One output's scores, or those of all that are not absent; and a label."""
    names = np.atleast_1d(checked.coords.get("output", checked.attrs.get("output", "y"))).tolist()
    if output is None and len(names) > 1:
        return checked.isel(output=checked["rmse"].notnull().values), "outputs, standardised"
    if isinstance(output, str) and output not in names:
        raise ValueError(f"There is no output named {output!r}. The outputs are {listing(names)}.")
    index = (
        names.index(output)
        if isinstance(output, str)
        else position("output", output or 0, len(names))
    )
    data = checked.isel(output=index, missing_dims="ignore")
    if data["rmse"].isnull():
        raise ValueError(f"The output {names[index]!r} is missing in every training row.")
    return data, literal(names[index])
