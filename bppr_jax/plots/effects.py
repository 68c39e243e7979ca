"""Plots of what the inputs do."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.data.arguments import whole_number
from bppr_jax.plots.canvas import (
    literal,
    mean_and_band,
    one_output,
    one_panel,
    panels,
    percent,
    wrapped,
)
from bppr_jax.posterior.analysis.ridges import views
from bppr_jax.posterior.analysis.shares import ridge_share
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_MARKS = 1000

FAINT = 0.01


def ridges(
    fit: Fit, chain: int = 0, draw: int = -1, *, component: int = 0, max_ridges: int = 12
) -> "Figure":
    """One draw's largest ridge functions on the training rows, each against its projection.

    Terms with under a hundredth of the largest one's sd are left out.
    """
    found = views(fit._posterior, chain, draw, component)
    shown = [view for view in found if view.sd >= FAINT * found[0].sd]
    shown = shown[: whole_number("max_ridges", max_ridges, 1)]
    figure, axes = panels(max(len(shown), 1))
    for ax, view in zip(axes, shown, strict=False):
        if view.kind == "background":
            ax.plot(view.projection[:MAX_MARKS], view.values[:MAX_MARKS], ".", markersize=3)
            ax.set_xlabel(literal(_wrapped(f"background, along {view.inputs[0]}")))
            continue
        projection, rows = np.unique(view.projection, return_index=True)
        ax.plot(projection, view.values[rows], "-" if view.kind == "spline" else "o")
        if view.kind in ("indicator", "box"):
            ax.set_xticks([0, 1], ["no", "yes"])
            ax.set_xlim(-0.5, 1.5)
        else:
            _rug(ax, view.projection)
        ax.set_xlabel(literal(_wrapped(view.formula)))
    if not found:
        axes[0].text(0.5, 0.5, "This draw has no ridges", ha="center", va="center")
        axes[0].set_axis_off()
    notes = [f"The {len(shown)} largest of {len(found)} terms"] * (len(shown) < len(found))
    if fit._posterior.function.kernels(component).variances.any():
        notes.append(f"The ridges carry {ridge_share(fit._posterior, component):.0%} of f")
    if notes:
        figure.suptitle("\n".join(notes))
    target = fit.output_names[0] if len(fit.output_names) == 1 else f"component {component}"
    figure.supylabel(literal(f"contribution to {target}"), fontsize="medium")
    return figure


def ale(
    fit: Fit,
    features: str | int | Iterable[str | int] | None = None,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    **options: Any,
) -> "Figure":
    """One-way accumulated local effects with pointwise bands, by default of every input.

    `options` go to `Fit.ale`.
    """
    inputs, chosen, prob = fit._posterior.inputs, one_output(fit, output), check_prob(prob)
    keys: Any = inputs.names if features is None else features
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        keys = [keys]
    columns = [inputs.index(key) for key in keys]
    if not columns:
        raise ValueError("features is empty. Name some inputs, or leave it out to plot them all.")
    effects = [fit.ale(column, output=chosen, **options) for column in columns]
    figure, axes = panels(len(columns), sharey=True)
    for ax, column, effect in zip(axes, columns, effects, strict=True):
        feature, grid = inputs.features[column], effect[effect.dims[2]].values
        mean, lower, upper = mean_and_band(effect, prob)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        if feature.kind == "numeric":
            ax.plot(grid, mean)
            ax.fill_between(grid, lower, upper, alpha=0.25, linewidth=0)
            _rug(ax, fit._posterior.codes[:, column])
            ax.set_xscale(_scale(feature))
        else:
            ax.plot(mean, "o")
            ax.vlines(range(len(grid)), lower, upper)
            ax.set_xticks(range(len(grid)), map(literal, grid), rotation=90 * (len(grid) > 4))
            ax.set_xlim(-0.5, len(grid) - 0.5)
        ax.set_xlabel(literal(feature.name))
    label = f"effect on {fit.output_names[chosen]} ({percent(prob)} band)"
    figure.supylabel(literal(label), fontsize="medium")
    return figure


def ale_2d(
    fit: Fit,
    feature: str | int,
    other: str | int,
    *,
    output: str | int | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """The posterior mean of a two-way accumulated local effect, with dots at the training rows.

    `options` go to `Fit.ale`.
    """
    inputs, chosen = fit._posterior.inputs, one_output(fit, output)
    columns = inputs.index(feature), inputs.index(other)
    effect = fit.ale(*columns, output=chosen, **options).mean(("chain", "draw"))
    ax = one_panel(ax)
    edges, marks = [], []
    codes = fit._posterior.codes
    codes = codes[~np.isnan(codes[:, columns]).any(axis=1)]
    for axis, column, dim in zip((ax.xaxis, ax.yaxis), columns, effect.dims, strict=True):
        grid, values = effect[dim].values, _some(codes[:, column])
        if inputs.features[column].kind == "numeric":
            edges.append(np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]])
            marks.append(values)
            (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)(_scale(inputs.features[column]))
        else:
            edges.append(np.arange(len(grid) + 1) - 0.5)
            jitter = np.random.default_rng(column).uniform(-0.2, 0.2, len(values))
            marks.append(_places(inputs.features[column], values, grid) + jitter)
            axis.set_ticks(range(len(grid)), [literal(level) for level in grid])
        axis.set_label_text(literal(inputs.names[column]))
    limit = float(np.abs(effect).max()) or 1.0
    mesh = ax.pcolormesh(*edges, effect.values.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.plot(*marks, ".", color="black", markersize=2, alpha=0.5, scalex=False, scaley=False)
    label = literal(f"interaction effect on {fit.output_names[chosen]}")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def sobol(
    fit: Fit,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """First-order and total Sobol indices with their intervals, overall or for one output.

    `options` go to `Fit.sobol`.
    """
    prob = check_prob(prob)
    chosen = None if output is None else output_index(fit._posterior, output)
    indices = fit.sobol(**options)
    places = np.arange(len(fit.input_names))
    ax = one_panel(ax, (5.5, 2.0 + 0.4 * len(places)))
    for name, shift in (("first_order", -0.2), ("total", 0.2)):
        by_output = chosen is not None and "output" in indices.dims
        draws = indices[f"{name}_by_output"].isel(output=chosen) if by_output else indices[name]
        mean, lower, upper = mean_and_band(draws, prob)
        ax.barh(places + shift, mean, height=0.4, label=name.replace("_", " "))
        ax.hlines(places + shift, lower, upper, color="black", linewidth=1)
    ax.set_yticks(places, [literal(name) for name in fit.input_names])
    ax.set_ylim(len(places) - 0.4, -0.6)
    of = "" if chosen is None else f" of {fit.output_names[chosen]}"
    ax.set_xlabel(literal(f"share of the variance{of} ({percent(prob)} interval)"))
    below: Any = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "va": "top"}
    assumed = wrapped(indices.attrs["assumed"], 80)
    ax.annotate(assumed, (0.5, 0), (0, -6), ha="center", fontsize="x-small", **below)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _scale(feature: Feature) -> str:
    return "log" if feature.logarithmic and feature.lower > 0 else "linear"


def _places(feature: Feature, codes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Where each code's level stands in the grid."""
    if len(grid) == 1:
        return np.zeros(len(codes))
    return np.argmax(np.array(feature.levels)[codes.astype(int), None] == grid, axis=1)


def _rug(ax: "Axes", values: np.ndarray) -> None:
    marks = _some(values[~np.isnan(values)])
    ax.plot(marks, 0 * marks, "|", color="0.3", alpha=0.4, transform=ax.get_xaxis_transform())


def _some(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), MAX_MARKS)).astype(int)]


def _wrapped(formula: str, width: int = 36) -> str:
    """Break lines between terms only."""
    glued = formula.replace(" ", "\0")
    for joint in ("+", "-", "or"):
        glued = glued.replace(f"\0{joint}\0", f" {joint}\0")
    lines = textwrap.wrap(glued, width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")
