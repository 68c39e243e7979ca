"""Plots of the result of `Fit.calibrate`.

An *experiment* is one setting of the known inputs at which outputs were measured.
"""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bppr_jax.data.errors import listing
from bppr_jax.plots.canvas import (
    MAX_NAMED_OUTPUTS,
    literal,
    mean_and_band,
    name_x_ticks,
    panels,
    percent,
)
from bppr_jax.plots.corner import MAX_INPUTS, InputAxis, corner_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_EXPERIMENTS = 12
MAX_INPUTS_IN_TITLE = 3
NUM_BINS = 30


def pairs(
    calibrated: Any,
    inputs: Sequence[str] | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    zoom: bool = False,
) -> "Figure":
    """Plot the posterior of the unknown inputs, singly and in pairs, over their prior in grey.

    Args:
        calibrated: The result of `Fit.calibrate`.
        inputs: The inputs to show. By default all, or the 8 that the observations narrow most.
        truth: Values to mark, by the names of their inputs.
        zoom: Show only the posterior's range, and not the prior's.
    """
    posterior, prior = _groups(calibrated, "posterior", "prior")
    available = list(prior.data_vars)
    truth = {} if truth is None else dict(truth)
    if inputs is None:
        inputs = _most_narrowed(posterior, prior)
    if invalid := [name for name in [*inputs, *truth] if name not in available]:
        raise ValueError(
            f"{listing(invalid)} is not among the unknown inputs, {listing(available)}."
        )
    posterior_draws = [posterior[name].values.ravel() for name in inputs]
    prior_draws = [prior[name].values.ravel() for name in inputs]
    axes = []
    for index, name in enumerate(inputs):
        shown = posterior_draws[index]
        if not zoom:
            shown = np.concatenate([shown, prior_draws[index]])
        attrs = posterior[name].attrs
        levels = json.loads(attrs.get("levels", "[]"))
        axes.append(InputAxis.covering(name, shown, levels, attrs.get("scale") == "log"))
    true_values = [axis.coordinate(truth.get(axis.name)) for axis in axes]

    def draw_marginal(ax: "Axes", i: int) -> None:
        edges = axes[i].bin_edges(NUM_BINS)
        for draws, color in ((prior_draws, "0.8"), (posterior_draws, "C0")):
            ax.hist(draws[i], edges, color=color, alpha=0.85, histtype="stepfilled")
        ax.axvline(true_values[i], color="C3", linewidth=1)

    def draw_pair(ax: "Axes", i: int, j: int) -> None:
        for draws, color in ((prior_draws, "0.85"), (posterior_draws, "C0")):
            x, y = axes[i].jittered(draws[i], seed=i), axes[j].jittered(draws[j], seed=j)
            ax.scatter(x, y, s=3, c=color, alpha=0.5, linewidths=0, rasterized=True)
        ax.plot(true_values[i], true_values[j], "+", color="C3", markersize=9)

    return corner_plot(axes, draw_marginal, draw_pair, "posterior (blue) and prior (grey)")


def _most_narrowed(posterior: Any, prior: Any) -> list[str]:
    """Return the inputs with the smallest ratios of posterior to prior sd, in input order."""

    def sd_ratio(name: str) -> float:
        return posterior[name].values.std() / (prior[name].values.std() or 1)

    narrowest = sorted(prior.data_vars, key=sd_ratio)[:MAX_INPUTS]
    return [name for name in prior.data_vars if name in narrowest]


class _Comparison(NamedTuple):
    """Observations, and what the calibrated model says of them. Each is (panel, point)."""

    observed: np.ndarray
    f_mean: np.ndarray  # of the simulator
    f_lower: np.ndarray
    f_upper: np.ndarray
    y_lower: np.ndarray  # of a new observation
    y_upper: np.ndarray


def agreement(calibrated: Any, *, prob: float = 0.95, grid: Any = None) -> "Figure":
    """Plot the observations, with bands for the calibrated simulator and for new observations.

    With several outputs, each of the first 12 experiments has a panel, and `grid` gives the
    outputs' positions on the horizontal axis. A single output is plotted against the known input
    if there is just one, and otherwise against the number of the experiment.
    """
    predictions, predictive, observed, constants = _groups(
        calibrated, "predictions", "posterior_predictive", "observed_data", "constant_data"
    )
    num_experiments = observed.sizes.get("experiment", 1)
    num_outputs = observed.sizes.get("output", 1)
    known_inputs = {name: data for name, data in constants.data_vars.items() if name != "noise_sd"}
    if num_outputs == 1:
        shape = 1, num_experiments
        titles, is_curve = [""], False
        label, positions = _experiment_axis(known_inputs, num_experiments)
    else:
        shape = num_experiments, num_outputs
        titles = [_describe_experiment(known_inputs, index) for index in range(num_experiments)]
        is_curve = num_outputs > MAX_NAMED_OUTPUTS or grid is not None
        label, positions = getattr(grid, "name", None) or "output", np.arange(num_outputs)
    positions = np.asarray(positions if grid is None else grid)
    if positions.shape != shape[1:]:
        raise ValueError(f"grid must hold {shape[1]} values, but its shape is {positions.shape}.")

    f_mean, f_lower, f_upper = mean_and_band(predictions["f"], prob)
    _, y_lower, y_upper = mean_and_band(predictive["y"], prob)
    series = observed["y"].values, f_mean, f_lower, f_upper, y_lower, y_upper
    comparison = _Comparison(*(np.reshape(values, shape) for values in series))

    count = min(len(titles), MAX_EXPERIMENTS)
    figure, axes = panels(count, size=(7.0, 4.0) if count == 1 else (4.0, 3.0))
    for panel, ax in enumerate(axes):
        _draw_comparison(ax, positions, comparison, panel, is_curve, prob)
        ax.set(xlabel=literal(label), ylabel=literal(observed.attrs.get("output", "")))
        ax.set_title(literal(titles[panel]), fontsize="medium")
        if num_outputs > 1 and not is_curve:
            name_x_ticks(ax, observed["output"].values, max_horizontal=6)
    axes[0].legend(fontsize="small")
    return figure


def _experiment_axis(known_inputs: dict[str, Any], num_experiments: int) -> tuple[str, Any]:
    """Return a label and positions for the experiments: their one numeric input, or their index."""
    if len(known_inputs) == 1:
        [(name, values)] = known_inputs.items()
        if "levels" not in values.attrs:
            return name, values
    return "experiment", np.arange(num_experiments)


def _draw_comparison(
    ax: "Axes", positions: np.ndarray, data: _Comparison, panel: int, is_curve: bool, prob: float
) -> None:
    """Draw one panel's observations and bands: as ribbons along a curve, or else as bars."""
    bands = (
        (data.y_lower[panel], data.y_upper[panel], 0.2, f"new observations, {percent(prob)}"),
        (data.f_lower[panel], data.f_upper[panel], 0.5, f"simulator, {percent(prob)}"),
    )
    for lower, upper, alpha, label in bands:
        style: dict[str, Any] = {"color": "C0", "alpha": alpha, "label": label}
        if is_curve:
            ax.fill_between(positions, lower, upper, linewidth=0, **style)
        else:
            ax.vlines(positions, lower, upper, linewidth=7, **style)
    line_format = "-" if is_curve else "_"
    ax.plot(positions, data.f_mean[panel], line_format, color="C0", linewidth=1, markersize=12)
    ax.plot(positions, data.observed[panel], "k.", markersize=4, label="observed")


def _describe_experiment(known_inputs: dict[str, Any], experiment: int) -> str:
    """Return a title such as "load = 2.5, coat = zinc" from an experiment's known inputs."""
    settings = []
    for name, values in list(known_inputs.items())[:MAX_INPUTS_IN_TITLE]:
        value = values.values[experiment]
        if levels := values.attrs.get("levels"):
            settings.append(f"{name} = {json.loads(levels)[value]}")
        else:
            settings.append(f"{name} = {value:.4g}")
    return ", ".join(settings)


def _groups(calibrated: Any, *names: str) -> list[Any]:
    """Return the named ArviZ groups, after checking that they come from a calibration."""
    if not all(hasattr(calibrated, name) for name in (*names, "predictions")):
        raise TypeError(
            f"This plots the result of fit.calibrate(), not a {type(calibrated).__name__}."
        )
    return [getattr(calibrated, name) for name in names]
