"""Plots of the training rows along one input or direction: the noise, and the active subspace."""

from typing import TYPE_CHECKING

import numpy as np

from bppr_jax.plots.canvas import (
    axis_scale,
    caption,
    literal,
    mean_and_band,
    one_output,
    one_panel,
    panels,
)
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_ROWS_DRAWN = 2000
NUM_GRID_POINTS = 60
# The noise along one input is averaged over the other inputs' values in this many training rows.
NUM_ROWS_AVERAGED = 32
MAX_INPUTS_IN_LABEL = 3


def noise(
    fit: Fit, feature: str | int | None = None, *, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Plot the learned noise sd along an input, over the absolute training residuals.

    The curve is the root mean square of the sd over the other inputs. By default the input is the
    one along which the sd changes by the largest factor.
    """
    posterior = fit._posterior
    if fit._job.options.likelihood != "heteroscedastic":
        raise ValueError(
            'Only a fit with likelihood="heteroscedastic" learns a function for its noise.'
        )
    features = posterior.inputs.features
    candidates = range(len(features)) if feature is None else [posterior.inputs.index(feature)]
    curves = {column: _noise_curve(fit, column) for column in candidates}
    log_ranges = {column: np.ptp(np.log(sd.mean(axis=0))) for column, (_, sd) in curves.items()}
    column = max(log_ranges, key=log_ranges.__getitem__)
    grid, sd_draws = curves[column]
    mean, lower, upper = mean_and_band(posterior.by_chain(sd_draws), prob)

    rows = _sample_rows(fit, MAX_ROWS_DRAWN)
    codes = posterior.codes[rows]
    errors = np.abs(posterior.Y[rows] - predict.mean(posterior, codes))[:, 0]
    ax = one_panel(ax)
    ax.plot(codes[:, column], errors, ".", color="0.6", markersize=3, label="|training residual|")
    if levels := features[column].levels:
        ax.vlines(grid, lower, upper)
        ax.set_xticks(grid, [literal(level) for level in levels])
    else:
        ax.fill_between(grid, lower, upper, alpha=0.25, linewidth=0)
    ax.plot(grid, mean, "o" if levels else "-", label="noise sd")
    ax.set(xlabel=literal(features[column].name), ylabel=f"noise in {literal(fit.output_names[0])}")
    if axis_scale(features[column]) == "log":
        ax.set_xscale("log")
    ax.legend()
    return ax


def _noise_curve(fit: Fit, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid along one input, and draws of the noise sd on it, of shape (draws, grid)."""
    posterior = fit._posterior
    feature = posterior.inputs.features[column]
    grid: np.ndarray
    if feature.levels:
        grid = np.arange(len(feature.levels))
    elif axis_scale(feature) == "log":
        grid = np.geomspace(feature.lower, feature.upper, NUM_GRID_POINTS)
    else:
        grid = np.linspace(feature.lower, feature.upper, NUM_GRID_POINTS)
    # Repeat some training rows at every grid point, with this input set to the grid's value.
    rows = posterior.codes[_sample_rows(fit, NUM_ROWS_AVERAGED)]
    codes = np.tile(rows, (len(grid), 1, 1))
    codes[..., column] = grid[:, None]
    standardised_sd = predict.working_sd(posterior, np.concatenate(codes))
    standardised_sd = standardised_sd.reshape(-1, len(grid), len(rows))
    scale_of_y = posterior.units[0] or 1.0
    return grid, scale_of_y * np.sqrt(np.mean(standardised_sd**2, axis=2))


def active_subspace(fit: Fit, *, prob: float = 0.95, output: str | int | None = None) -> "Figure":
    """Plot the active subspace's eigenvalues with intervals, and y along its leading direction."""
    posterior = fit._posterior
    output = one_output(fit, output)
    subspace = fit.active_subspace()
    mean, lower, upper = mean_and_band(subspace["eigenvalues"], prob)
    figure, (left, right) = panels(2, size=(4.4, 3.4))
    left.vlines(subspace["direction"], lower, upper)
    left.plot(subspace["direction"], mean, "o")
    left.set(xlabel="direction", ylabel="eigenvalue", yscale="log" if mean.any() else "linear")
    left.locator_params(axis="x", integer=True)

    names = subspace["feature"].values.tolist()
    direction = subspace["eigenvectors"].values[:, 0]
    rows = _sample_rows(fit, MAX_ROWS_DRAWN)
    projection = _inputs_in_unit_cube(fit, names, rows) @ direction
    right.plot(projection, posterior.Y[rows, output], ".", markersize=4)
    largest = np.argsort(-np.abs(direction))[:MAX_INPUTS_IN_LABEL]
    formula = " ".join(f"{direction[index]:+.2f} {names[index]}" for index in largest)
    if len(names) > MAX_INPUTS_IN_LABEL:
        formula += " ..."
    right.set_xlabel(literal(f"{formula}, scaled to (0, 1)"))
    right.set_ylabel(literal(fit.output_names[output]))
    right.set_title("Training rows", fontsize="medium")
    figure.supxlabel(caption(subspace.attrs["assumed"], 140), fontsize="x-small")
    return figure


def _inputs_in_unit_cube(fit: Fit, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Scale the named inputs of some training rows to (0, 1), with 0.5 for a missing value."""
    posterior = fit._posterior
    input_ranges = Domain.of(posterior.inputs).bounded().dimensions
    scaled = []
    for name in names:
        column = posterior.inputs.index(name)
        scaled.append(input_ranges[column].scaled(posterior.codes[rows, column])[0])
    return np.nan_to_num(np.column_stack(scaled), nan=0.5)


def _sample_rows(fit: Fit, max_rows: int) -> np.ndarray:
    """Return the indices of up to `max_rows` training rows, the same ones every time."""
    return np.random.default_rng(0).permutation(len(fit._posterior.Y))[:max_rows]
