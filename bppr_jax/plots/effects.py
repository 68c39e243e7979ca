"""Plots of how the inputs affect f: ridge functions and accumulated local effects.

A *term* of f is a ridge, which is a function of one projection of the inputs; a box, which is a
step on a region of them; or the Gaussian process, whose kind is "background". A *feature* is one
input as the user gave it. A *component* is one of the responses that are fitted separately: y
itself, or a principal component of several outputs.
"""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.data.arguments import whole_number
from bppr_jax.plots.canvas import (
    axis_scale,
    literal,
    mean_and_band,
    name_x_ticks,
    one_output,
    one_panel,
    panels,
    percent,
)
from bppr_jax.posterior.analysis.ridges import views
from bppr_jax.posterior.analysis.shares import ridge_share
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# At most this many training rows are marked in a panel.
MAX_MARKED_ROWS = 1000
# A term is drawn only if its sd is at least this share of the largest term's.
MIN_RELATIVE_SD = 0.01


def ridges(
    fit: Fit, chain: int = 0, draw: int = -1, *, component: int = 0, max_ridges: int = 12
) -> "Figure":
    """Plot one draw's largest ridge functions on the training rows, each against its projection.

    Terms with under a hundredth of the largest one's sd are left out.
    """
    terms = views(fit._posterior, chain, draw, component)  # the largest first
    shown = [term for term in terms if term.sd >= MIN_RELATIVE_SD * terms[0].sd]
    shown = shown[: whole_number("max_ridges", max_ridges, 1)]
    figure, axes = panels(max(len(shown), 1))
    for ax, term in zip(axes, shown, strict=False):
        _draw_term(ax, term)
    if not terms:
        axes[0].text(0.5, 0.5, "This draw has no ridges", ha="center", va="center")
        axes[0].set_axis_off()
    notes = []
    if len(shown) < len(terms):
        notes.append(f"The {len(shown)} largest of {len(terms)} terms")
    has_gp = fit._posterior.function.kernels(component).variances.any()
    if has_gp:
        notes.append(f"The ridges carry {ridge_share(fit._posterior, component):.0%} of f")
    if notes:
        figure.suptitle("\n".join(notes))
    target = fit.output_names[0] if len(fit.output_names) == 1 else f"component {component}"
    figure.supylabel(literal(f"contribution to {target}"), fontsize="medium")
    return figure


def _draw_term(ax: "Axes", term: Any) -> None:
    """Draw one term's values at the training rows against the rows' projections."""
    if term.kind == "background":
        # The Gaussian process is not a function of one projection, so its points are not joined.
        rows = slice(MAX_MARKED_ROWS)
        ax.plot(term.projection[rows], term.values[rows], ".", markersize=3)
        ax.set_xlabel(literal(_wrap_formula(f"background, along {term.inputs[0]}")))
        return
    projection, distinct_rows = np.unique(term.projection, return_index=True)
    ax.plot(projection, term.values[distinct_rows], "-" if term.kind == "spline" else "o")
    if term.kind in ("indicator", "box"):
        ax.set_xticks([0, 1], ["no", "yes"])
        ax.set_xlim(-0.5, 1.5)
    else:
        _draw_rug(ax, term.projection)
    ax.set_xlabel(literal(_wrap_formula(term.formula)))


def ale(
    fit: Fit,
    features: str | int | Iterable[str | int] | None = None,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    **options: Any,
) -> "Figure":
    """Plot one-way accumulated local effects with pointwise bands, by default of every input.

    `options` go to `Fit.ale`.
    """
    inputs = fit._posterior.inputs
    output = one_output(fit, output)
    prob = check_prob(prob)
    if features is None:
        features = inputs.names
    elif isinstance(features, str) or not isinstance(features, Iterable):
        features = [features]
    columns = [inputs.index(name) for name in features]
    if not columns:
        raise ValueError("features is empty. Name some inputs, or leave it out to plot them all.")
    effects = [fit.ale(column, output=output, **options) for column in columns]
    figure, axes = panels(len(columns), sharey=True)
    for ax, column, effect in zip(axes, columns, effects, strict=True):
        feature = inputs.features[column]
        grid = effect[effect.dims[2]].values  # The first two dimensions are chain and draw.
        mean, lower, upper = mean_and_band(effect, prob)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        if feature.kind == "numeric":
            ax.plot(grid, mean)
            ax.fill_between(grid, lower, upper, alpha=0.25, linewidth=0)
            _draw_rug(ax, fit._posterior.codes[:, column])
            ax.set_xscale(axis_scale(feature))
        else:
            ax.plot(mean, "o")
            ax.vlines(range(len(grid)), lower, upper)
            name_x_ticks(ax, grid, max_horizontal=4)
            ax.set_xlim(-0.5, len(grid) - 0.5)
        ax.set_xlabel(literal(feature.name))
    label = f"effect on {fit.output_names[output]} ({percent(prob)} band)"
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
    """Plot the posterior mean of a two-way accumulated local effect, with dots at training rows.

    `options` go to `Fit.ale`.
    """
    inputs = fit._posterior.inputs
    output = one_output(fit, output)
    columns = inputs.index(feature), inputs.index(other)
    effect = fit.ale(*columns, output=output, **options).mean(("chain", "draw"))
    ax = one_panel(ax)
    codes = fit._posterior.codes
    complete_rows = codes[~np.isnan(codes[:, columns]).any(axis=1)]
    cell_edges, dots = [], []  # Each gets its x coordinates, and then its y coordinates.
    for axis, column, dim in zip((ax.xaxis, ax.yaxis), columns, effect.dims, strict=True):
        this_input = inputs.features[column]
        grid, values = effect[dim].values, _thin(complete_rows[:, column])
        if this_input.kind == "numeric":
            midpoints = (grid[1:] + grid[:-1]) / 2
            cell_edges.append(np.concatenate([grid[:1], midpoints, grid[-1:]]))
            dots.append(values)
            set_scale = ax.set_xscale if axis is ax.xaxis else ax.set_yscale
            set_scale(axis_scale(this_input))
        else:
            cell_edges.append(np.arange(len(grid) + 1) - 0.5)
            jitter = np.random.default_rng(column).uniform(-0.2, 0.2, len(values))
            dots.append(_level_positions(this_input, values, grid) + jitter)
            axis.set_ticks(range(len(grid)), [literal(level) for level in grid])
        axis.set_label_text(literal(this_input.name))
    limit = float(np.abs(effect).max()) or 1.0
    mesh = ax.pcolormesh(*cell_edges, effect.values.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.plot(*dots, ".", color="black", markersize=2, alpha=0.5, scalex=False, scaley=False)
    label = literal(f"interaction effect on {fit.output_names[output]}")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def _level_positions(feature: Feature, codes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the position in `grid`, a list of levels, of the level that each code stands for."""
    if len(grid) == 1:
        return np.zeros(len(codes))
    levels = np.array(feature.levels)[codes.astype(int)]
    return np.argmax(levels[:, None] == grid, axis=1)


def _draw_rug(ax: "Axes", values: np.ndarray) -> None:
    """Mark the values with short ticks along the bottom of a panel."""
    marks = _thin(values[~np.isnan(values)])
    bottom = np.zeros_like(marks)
    ax.plot(marks, bottom, "|", color="0.3", alpha=0.4, transform=ax.get_xaxis_transform())


def _thin(values: np.ndarray) -> np.ndarray:
    """Keep at most `MAX_MARKED_ROWS` values, at evenly spaced positions."""
    count = min(len(values), MAX_MARKED_ROWS)
    return values[np.linspace(0, len(values) - 1, count).astype(int)]


def _wrap_formula(formula: str, width: int = 36) -> str:
    """Wrap a formula, breaking its lines only before +, - or "or"."""
    # NUL stands in for each space at which a line must not break.
    unbreakable = formula.replace(" ", "\0")
    for operator in ("+", "-", "or"):
        unbreakable = unbreakable.replace(f"\0{operator}\0", f" {operator}\0")
    lines = textwrap.wrap(unbreakable, width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")
