"""Plots that check a fit: against data, and chain against chain."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import literal, one_output, one_panel, panels, percent, sample_points
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.analysis.subsets import position
from bppr_jax.posterior.noise import of_new_rows, of_training_rows
from bppr_jax.posterior.validation.scoring import count_seen
from bppr_jax.posterior.validation.testing import read_response
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def predicted(
    fit: Fit,
    X: Any = None,
    y: Any = None,
    *,
    prob: float = 0.95,
    noise: bool = True,
    output: str | int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Predictions and their intervals against actual values, by default on the training data.

    RMSE and coverage are given only for new rows; `validation` has them for the training rows.
    Several outputs are pooled unless `output` names one. Pass `noise=False` if y is noiseless f.
    For two classes it sets the share of the second against its predicted probability.
    """
    prob = intervals.check_prob(prob)
    codes, Y = _paired(fit, X, y)
    outputs, name = _outputs(fit, output)
    actual, mean = Y[:, outputs].ravel(), predict.mean(fit._posterior, codes)[:, outputs].ravel()
    note = training_note(fit, codes, Y)
    if fit.classes:
        ax = reliability(one_panel(ax, (4.8, 4.6)), mean, actual, prob, fit.classes[1])
        ax.set_title(note, fontsize="medium")
        return ax
    own = of_training_rows(fit._posterior) if X is None else of_new_rows(fit._posterior, len(codes))
    bounds = intervals.interval(fit._posterior, codes, prob, own if noise else None)
    lower, upper = bounds[..., outputs].reshape(2, -1)
    shown = sample_points(len(actual))
    ax = one_panel(ax, (4.8, 4.6))
    ax.vlines(actual[shown], lower[shown], upper[shown], alpha=0.25, linewidth=0.8)
    ax.plot(actual[shown], mean[shown], ".", markersize=4)
    ax.axline((actual[0], actual[0]), slope=1, color="C3", linewidth=1)
    rmse = np.hypot.reduce(mean - actual) / np.sqrt(len(actual))
    covered = np.mean((lower <= actual) & (actual <= upper))
    scores = f"RMSE {rmse:.3g}; {percent(prob)} intervals cover {covered:.1%}"
    ax.set_title(note or scores, fontsize="medium")
    ax.set(xlabel=f"actual {name}", ylabel=f"predicted {name}")
    return ax


def reliability(
    ax: "Axes", mean: np.ndarray, actual: np.ndarray, prob: float, label: Any
) -> "Axes":
    """In up to ten groups of like probability, each with Jeffreys's interval for its share."""
    from scipy.special import betaincinv

    groups = np.array_split(np.argsort(mean), min(max(len(mean) // 10, 1), 10))
    places, hits, sizes = np.array([(mean[g].mean(), actual[g].sum(), len(g)) for g in groups]).T
    tails = np.array([[1 - prob], [1 + prob]]) / 2
    ax.vlines(places, *betaincinv(hits + 0.5, sizes - hits + 0.5, tails), alpha=0.4)
    ax.plot(places, hits / sizes, "o")
    ax.axline((0, 0), slope=1, color="C3", linewidth=1)
    ax.set(xlabel=f"predicted probability of {literal(label)}", ylabel="actual share")
    return ax


def residuals(
    fit: Fit,
    X: Any = None,
    y: Any = None,
    *,
    output: str | int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Residuals against predictions, by default on the training data.

    Several outputs are pooled unless `output` names one.
    """
    codes, Y = _paired(fit, X, y)
    outputs, name = _outputs(fit, output)
    actual, mean = Y[:, outputs].ravel(), predict.mean(fit._posterior, codes)[:, outputs].ravel()
    shown = sample_points(len(actual))
    ax = one_panel(ax)
    ax.plot(mean[shown], (actual - mean)[shown], ".", markersize=4)
    if X is None and "nu" in fit._posterior.noise.kind.scalars:
        far = fit.outliers()["outlier"].to_numpy()
        ax.plot(mean[far], (actual - mean)[far], "x", color="C1", label="taken for an outlier")
        ax.legend()
    ax.axhline(0, color="C3", linewidth=1)
    ax.set_title(training_note(fit, codes, Y), fontsize="medium")
    ax.set(xlabel=f"predicted {name}", ylabel="actual - predicted")
    return ax


def trace(fit: Fit, *, component: int = 0) -> "Figure":
    """The draws of sigma, tau, the number of ridges and any nu, with one line for each chain."""
    component = position("component", component, fit.num_components)
    scalars = fit._posterior.scalars
    figure, axes = panels(len(scalars), columns=1, size=(7.0, 1.8), sharex=True)
    for ax, name in zip(axes, scalars, strict=True):
        for chain, values in enumerate(scalars[name][..., component]):
            ax.plot(values, linewidth=0.7, alpha=0.8, label=f"chain {chain}")
        ax.set_ylabel(name)
    axes[1].set_yscale("log")
    axes[2].locator_params(axis="y", integer=True)
    axes[-1].set_xlabel("draw")
    if fit.num_components > 1:
        axes[0].set_title(f"component {component}", fontsize="medium")
    if fit.num_chains <= 10:  # beyond that, the colours repeat
        figure.legend(handles=list(axes[0].lines), loc="outside right upper")
    return figure


def training_note(fit: Fit, codes: np.ndarray, Y: np.ndarray) -> str:
    """The title of a plot that has training rows; otherwise empty."""
    seen = count_seen(fit._posterior, codes, Y)
    rows = "Training rows" if seen == len(Y) else f"{seen} of {len(Y)} are training rows"
    return f"{rows}: no measure of accuracy" * bool(seen)


def read_inputs(fit: Fit, X: Any) -> np.ndarray:
    codes = fit._posterior.inputs.codes(X)
    if not len(codes):
        raise ValueError("X has no rows, so there is nothing to plot.")
    return codes


def _paired(fit: Fit, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    if X is None and y is None:
        return fit._posterior.codes, fit._posterior.Y
    if X is None or y is None:
        raise ValueError("Give both X and y, or neither to plot the training data.")
    codes = read_inputs(fit, X)
    return codes, read_response(fit._posterior, X, y, len(codes))


def _outputs(fit: Fit, output: str | int | None) -> tuple[slice | np.ndarray, str]:
    if output is None and len(fit.output_names) > 1:
        return ~fit._posterior.response.absent, "outputs"
    index = one_output(fit, output)
    return slice(index, index + 1), literal(fit.output_names[index])
