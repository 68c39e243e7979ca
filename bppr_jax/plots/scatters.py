"""The training rows along one input or direction, under what the fit has learnt."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import literal, mean_and_band, one_output, one_panel, panels, wrapped
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_ROWS, GRID, PARTNERS = 2000, 60, 32


def noise(
    fit: Fit, feature: str | int | None = None, *, prob: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The learned noise sd along an input, over the sizes of the residuals.

    It is the root mean square over the other inputs. By default the input is the one along which
    it changes most.
    """
    posterior = fit._posterior
    if fit._job.options.likelihood != "heteroscedastic":
        raise ValueError(
            'Only a fit with likelihood="heteroscedastic" learns a function for its noise.'
        )
    features = posterior.inputs.features
    places = range(len(features)) if feature is None else [posterior.inputs.index(feature)]
    curves = {place: _noise_curve(fit, place) for place in places}
    place = max(curves, key=lambda place: np.ptp(np.log(curves[place][1].mean(axis=0))))
    (grid, draws), rows = curves[place], _some_rows(fit, MAX_ROWS)
    mean, lower, upper = mean_and_band(posterior.by_chain(draws), prob)
    sizes = np.abs(posterior.Y[rows] - predict.mean(posterior, posterior.codes[rows]))[:, 0]
    ax = one_panel(ax)
    ax.plot(
        posterior.codes[rows, place],
        sizes,
        ".",
        color="0.6",
        markersize=3,
        label="|training residual|",
    )
    if levels := features[place].levels:
        ax.vlines(grid, lower, upper)
        ax.set_xticks(grid, list(map(literal, levels)))
    else:
        ax.fill_between(grid, lower, upper, alpha=0.25, linewidth=0)
    ax.plot(grid, mean, "o" if levels else "-", label="noise sd")
    ax.set(xlabel=literal(features[place].name), ylabel=f"noise in {literal(fit.output_names[0])}")
    if features[place].logarithmic and features[place].lower > 0:
        ax.set_xscale("log")
    ax.legend()
    return ax


def _noise_curve(fit: Fit, place: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes of one input, and the sd (draws, code) there."""
    posterior, feature = fit._posterior, fit._posterior.inputs.features[place]
    spaced: Any = np.geomspace if feature.logarithmic and feature.lower > 0 else np.linspace
    grid = (
        np.arange(len(feature.levels))
        if feature.levels
        else spaced(feature.lower, feature.upper, GRID)
    )
    codes = np.tile(posterior.codes[_some_rows(fit, PARTNERS)], (len(grid), 1, 1))
    codes[..., place] = grid[:, None]
    sd = predict.working_sd(posterior, np.concatenate(codes)).reshape(-1, *codes.shape[:2])
    return grid, (posterior.units[0] or 1.0) * np.sqrt(np.mean(sd**2, axis=2))


def active_subspace(fit: Fit, *, prob: float = 0.95, output: str | int | None = None) -> "Figure":
    """The eigenvalues with their intervals, and y against the leading direction."""
    posterior, column = fit._posterior, one_output(fit, output)
    found, rows = fit.active_subspace(), _some_rows(fit, MAX_ROWS)
    mean, lower, upper = mean_and_band(found["eigenvalues"], prob)
    figure, (left, right) = panels(2, size=(4.4, 3.4))
    left.vlines(found["direction"], lower, upper)
    left.plot(found["direction"], mean, "o")
    left.set(xlabel="direction", ylabel="eigenvalue", yscale="log" if mean.any() else "linear")
    left.locator_params(axis="x", integer=True)

    names, weights = found["feature"].values.tolist(), found["eigenvectors"].values[:, 0]
    places = [posterior.inputs.index(name) for name in names]
    sides = Domain.of(posterior.inputs).bounded().sides
    columns = [sides[place].scaled(posterior.codes[rows, place])[0] for place in places]
    scaled = np.nan_to_num(np.column_stack(columns), nan=0.5)
    right.plot(scaled @ weights, posterior.Y[rows, column], ".", markersize=4)
    terms = " ".join(f"{weights[i]:+.2f} {names[i]}" for i in np.argsort(-np.abs(weights))[:3])
    label = literal(terms) + " ..." * (len(names) > 3) + ", scaled to (0, 1)"
    right.set(xlabel=label, ylabel=literal(fit.output_names[column]))
    right.set_title("Training rows", fontsize="medium")
    figure.supxlabel(wrapped(found.attrs["assumed"], 140), fontsize="x-small")
    return figure


def _some_rows(fit: Fit, most: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(fit._posterior.Y))[:most]
