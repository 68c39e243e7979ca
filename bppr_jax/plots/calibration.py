"""Plots of what `Fit.calibrate` found."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import literal, mean_and_band, panels, percent
from bppr_jax.plots.triangle import MAX_INPUTS, Axis, triangle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS, MAX_NAMED = 12, 12


def pairs(
    calibrated: Any,
    inputs: Sequence[str] | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    zoom: bool = False,
) -> "Figure":
    """The posterior of the unknown inputs, alone and in pairs, against their prior in grey.

    Args:
        inputs: By default all, or the 8 that the observations narrow most.
        truth: Values to mark, by name.
        zoom: Show only the posterior's range, and not the prior's.
    """
    posterior, prior = _groups(calibrated, "posterior", "prior")
    known, truth = list(prior.data_vars), {} if truth is None else dict(truth)
    if strange := [
        name for name in [*(known if inputs is None else inputs), *truth] if name not in known
    ]:
        raise ValueError(f"{listing(strange)} is not among the unknown inputs, {listing(known)}.")
    if inputs is None:
        narrowed = sorted(
            known, key=lambda n: posterior[n].values.std() / (prior[n].values.std() or 1)
        )
        inputs = [name for name in known if name in narrowed[:MAX_INPUTS]]
    after, before = (
        [group[name].values.ravel() for name in inputs] for group in (posterior, prior)
    )
    axes = []
    for name, own, wide in zip(inputs, after, before, strict=True):
        attrs = posterior[name].attrs
        levels, log = json.loads(attrs.get("levels", "[]")), attrs.get("scale") == "log"
        axes.append(Axis.of(name, own if zoom else np.r_[own, wide], levels, log))
    marks = [axis.number(truth.get(axis.name)) for axis in axes]

    def alone(ax: "Axes", i: int) -> None:
        for values, color in ((before[i], "0.8"), (after[i], "C0")):
            ax.hist(values, axes[i].edges(30), color=color, alpha=0.85, histtype="stepfilled")
        ax.axvline(marks[i], color="C3", linewidth=1)

    def together(ax: "Axes", i: int, j: int) -> None:
        for values, color in ((before, "0.85"), (after, "C0")):
            points = axes[i].jittered(values[i], i), axes[j].jittered(values[j], j)
            ax.scatter(*points, 3, color, alpha=0.5, linewidths=0, rasterized=True)
        ax.plot(marks[i], marks[j], "+", color="C3", markersize=9)

    return triangle(axes, alone, together, "posterior (blue) and prior (grey)")


def agreement(calibrated: Any, *, prob: float = 0.95, grid: Any = None) -> "Figure":
    """The observations, with bands for the calibrated simulator and for new observations.

    Several outputs get a panel for each of the first 12 experiments, and `grid` gives their places
    on the horizontal axis. One output runs along the known input, or else along the experiments.
    """
    names = "predictions", "posterior_predictive", "observed_data", "constant_data"
    f, y, observed, known = _groups(calibrated, *names)
    shape = observed.sizes.get("experiment", 1), observed.sizes.get("output", 1)
    f, y = (np.reshape(each.values, (*each.shape[:2], *shape)) for each in (f["f"], y["y"]))
    series = np.stack(
        [observed["y"].values.reshape(shape), *mean_and_band(f, prob), *mean_and_band(y, prob)[1:]]
    )
    at = {name: values for name, values in known.data_vars.items() if name != "noise_sd"}
    if shape[1] == 1:
        along = len(at) == 1 and "levels" not in next(iter(at.values())).attrs
        label, places = next(iter(at.items())) if along else ("experiment", np.arange(shape[0]))
        series, titles, joined = series.swapaxes(1, 2), [""], False
    else:
        label, places = getattr(grid, "name", None) or "output", np.arange(shape[1])
        titles, joined = (
            [_title(at, row) for row in range(shape[0])],
            shape[1] > MAX_NAMED or grid is not None,
        )
    places = np.asarray(places if grid is None else grid)
    if places.shape != series.shape[2:]:
        raise ValueError(
            f"grid must hold {series.shape[2]} values, but its shape is {places.shape}."
        )
    count = min(len(titles), MAX_PANELS)
    figure, axes = panels(count, size=(7.0, 4.0) if count == 1 else (4.0, 3.0))
    for row, ax in enumerate(axes):
        _bands(ax, places, series[:, row], joined, percent(prob))
        ax.set(xlabel=literal(label), ylabel=literal(observed.attrs.get("output", "")))
        ax.set_title(literal(titles[row]), fontsize="medium")
        if shape[1] > 1 and not joined:
            ax.set_xticks(
                places, map(literal, observed["output"].values), rotation=90 * (shape[1] > 6)
            )
    axes[0].legend(fontsize="small")
    return figure


def _bands(ax: "Axes", places: np.ndarray, series: np.ndarray, joined: bool, prob: str) -> None:
    values, mean, *ends = series
    bands = (ends[2:], 0.2, f"new observations, {prob}"), (ends[:2], 0.5, f"simulator, {prob}")
    for (lower, upper), alpha, label in bands:
        if joined:
            ax.fill_between(places, lower, upper, color="C0", alpha=alpha, linewidth=0, label=label)
        else:
            ax.vlines(places, lower, upper, "C0", alpha=alpha, linewidth=7, label=label)
    ax.plot(places, mean, "-" if joined else "_", color="C0", linewidth=1, markersize=12)
    ax.plot(places, values, "k.", markersize=4, label="observed")


def _title(at: dict[str, Any], row: int) -> str:
    def shown(values: Any) -> str:
        levels, value = values.attrs.get("levels"), values.values[row]
        return json.loads(levels)[value] if levels else f"{value:.4g}"

    return ", ".join(f"{name} = {shown(values)}" for name, values in list(at.items())[:3])


def _groups(calibrated: Any, *names: str) -> list[Any]:
    if not all(hasattr(calibrated, name) for name in (*names, "predictions")):
        raise TypeError(
            f"This plots the result of fit.calibrate(), not a {type(calibrated).__name__}."
        )
    return [getattr(calibrated, name) for name in names]
