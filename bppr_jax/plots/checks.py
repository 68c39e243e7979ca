"""Plots that check a fit: its predictions against data, and its chains against each other.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *component*
is one of the responses that are fitted separately: y itself, or a principal component of several
outputs.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import (
    MAX_LEGEND_ENTRIES,
    dot_key,
    line_key,
    literal,
    one_output,
    one_panel,
    panels,
    percent,
    sample_points,
)
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.analysis.subsets import position
from bppr_jax.posterior.noise import of_new_rows, of_training_rows
from bppr_jax.posterior.validation.scoring import count_seen
from bppr_jax.posterior.validation.testing import read_response
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_RELIABILITY_BINS = 10
MIN_ROWS_PER_BIN = 10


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
    """Plot predictions and their intervals against actual values, by default on the training data.

    The title gives RMSE and coverage only for new rows; for the training rows, see `validation`.
    Several outputs are pooled unless `output` names one. Pass `noise=False` if y is noiseless f.
    For two classes this is a reliability diagram: the observed share of the second class against
    its predicted probability.
    """
    prob, posterior = intervals.check_prob(prob), fit._posterior
    codes, Y = _given_or_training_data(fit, X, y)
    outputs, name = _select_outputs(fit, output)
    actual = Y[:, outputs].ravel()
    mean = predict.mean(posterior, codes)[:, outputs].ravel()
    warning = training_rows_warning(fit, codes, Y)
    if fit.classes:
        ax = one_panel(ax, (4.8, 4.6))
        draw_reliability(ax, mean, actual, prob, fit.classes[1])
        ax.set_title(warning, fontsize="medium")
        return ax

    row_noise = of_training_rows(posterior) if X is None else of_new_rows(posterior, len(codes))
    bounds = intervals.interval(posterior, codes, prob, row_noise if noise else None)
    lower, upper = bounds[..., outputs].reshape(2, -1)
    shown = sample_points(len(actual))
    ax = one_panel(ax, (4.8, 4.6))
    ax.vlines(actual[shown], lower[shown], upper[shown], alpha=0.25, linewidth=0.8)
    ax.plot(actual[shown], mean[shown], ".", markersize=4)
    ax.axline((actual[0], actual[0]), slope=1, color="C3", linewidth=1)
    # Unlike a sum of squares, hypot does not overflow on very large errors.
    rmse = np.hypot.reduce(mean - actual) / np.sqrt(len(actual))
    coverage = np.mean((lower <= actual) & (actual <= upper))
    scores = f"RMSE {rmse:.3g}; {percent(prob)} intervals cover {coverage:.1%}"
    ax.set_title(warning or scores, fontsize="medium")
    marks = dot_key(f"mean, with its {percent(prob)} interval", "C0"), line_key("no error", "C3")
    ax.legend(handles=marks, fontsize="small")
    ax.set(xlabel=f"actual {name}", ylabel=f"predicted {name}")
    return ax


def draw_reliability(
    ax: "Axes", probability: np.ndarray, outcome: np.ndarray, prob: float, label: Any
) -> None:
    """Draw a reliability diagram of 0/1 outcomes, where 1 is the class called `label`.

    The rows are binned by their predicted probability. Each bin shows its observed share of ones,
    with a Jeffreys interval of level `prob`.
    """
    from scipy.special import betaincinv

    num_bins = np.clip(len(probability) // MIN_ROWS_PER_BIN, 1, MAX_RELIABILITY_BINS)
    bins = np.array_split(np.argsort(probability), num_bins)
    centres = np.array([probability[rows].mean() for rows in bins])
    ones = np.array([outcome[rows].sum() for rows in bins])
    sizes = np.array([len(rows) for rows in bins])
    lower = betaincinv(ones + 0.5, sizes - ones + 0.5, (1 - prob) / 2)
    upper = betaincinv(ones + 0.5, sizes - ones + 0.5, (1 + prob) / 2)
    ax.vlines(centres, lower, upper, alpha=0.4)
    ax.plot(centres, ones / sizes, "o")
    ax.axline((0, 0), slope=1, color="C3", linewidth=1)
    ax.set(xlabel=f"predicted probability of {literal(label)}", ylabel="actual share")


def residuals(
    fit: Fit,
    X: Any = None,
    y: Any = None,
    *,
    output: str | int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot residuals against predictions, by default on the training data.

    Several outputs are pooled unless `output` names one.
    """
    codes, Y = _given_or_training_data(fit, X, y)
    outputs, name = _select_outputs(fit, output)
    mean = predict.mean(fit._posterior, codes)[:, outputs].ravel()
    errors = Y[:, outputs].ravel() - mean
    shown = sample_points(len(mean))
    ax = one_panel(ax)
    ax.plot(mean[shown], errors[shown], ".", markersize=4)
    if X is None and fit._job.options.likelihood == "student":
        is_outlier = fit.outliers()["outlier"].to_numpy()
        ax.plot(mean[is_outlier], errors[is_outlier], "x", color="C1", label="taken for an outlier")
        ax.legend()
    ax.axhline(0, color="C3", linewidth=1)
    ax.set_title(training_rows_warning(fit, codes, Y), fontsize="medium")
    ax.set(xlabel=f"predicted {name}", ylabel="actual - predicted")
    return ax


def trace(fit: Fit, *, component: int = 0) -> "Figure":
    """Plot each chain's draws of sigma, tau, the number of ridges and, for Student's t, nu."""
    component = position("component", component, fit.num_components)
    scalars = fit._posterior.scalars
    figure, axes = panels(len(scalars), columns=1, size=(7.0, 1.8), sharex=True)
    panel_of = dict(zip(scalars, axes, strict=True))
    for name, ax in panel_of.items():
        for chain, values in enumerate(scalars[name][..., component]):
            ax.plot(values, linewidth=0.7, alpha=0.8, label=f"chain {chain}")
        ax.set_ylabel(name)
    panel_of["tau"].set_yscale("log")
    panel_of["num_ridges"].locator_params(axis="y", integer=True)
    axes[-1].set_xlabel("draw")
    if fit.num_components > 1:
        axes[0].set_title(f"component {component}", fontsize="medium")
    if fit.num_chains <= MAX_LEGEND_ENTRIES:
        figure.legend(handles=list(axes[0].lines), loc="outside right upper")
    return figure


def training_rows_warning(fit: Fit, codes: np.ndarray, Y: np.ndarray) -> str:
    """Return a title which warns that some of the rows were fitted, or "" if all are new."""
    num_training = count_seen(fit._posterior, codes, Y)
    if not num_training:
        return ""
    if num_training == len(Y):
        return "Training rows: no measure of accuracy"
    return f"{num_training} of {len(Y)} are training rows: no measure of accuracy"


def encode_inputs(fit: Fit, X: Any) -> np.ndarray:
    """Return X as numeric codes, in which a category is the index of its level."""
    codes = fit._posterior.inputs.codes(X)
    if not len(codes):
        raise ValueError("X has no rows, so there is nothing to plot.")
    return codes


def _given_or_training_data(fit: Fit, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the encoded inputs and the response: those given, or else the training data's."""
    if X is None and y is None:
        return fit._posterior.codes, fit._posterior.Y
    if X is None or y is None:
        raise ValueError("Give both X and y, or neither to plot the training data.")
    codes = encode_inputs(fit, X)
    return codes, read_response(fit._posterior, X, y, len(codes))


def _select_outputs(fit: Fit, output: str | int | None) -> tuple[slice | np.ndarray, str]:
    """Return an index of the chosen output, or of all that were observed, and a label for it."""
    if output is None and len(fit.output_names) > 1:
        return ~fit._posterior.response.absent, "outputs"
    index = one_output(fit, output)
    return slice(index, index + 1), literal(fit.output_names[index])
