"""Choose and draw the figures of `bppr report`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bppr_jax import plots
from bppr_jax.result import Fit

if TYPE_CHECKING:
    import xarray as xr

MAX_OUTPUTS_DRAWN = 6


class Plot(NamedTuple):
    """One figure of the report."""

    file_stem: str
    caption: str
    drawn: Any  # Matplotlib axes or a figure


def accuracy_plots(fit: Fit, validation: "xr.Dataset | None") -> Iterator[Plot]:
    """Draw the held-out predictions, if there are any."""
    if validation is None:
        return
    outputs = outputs_to_draw(fit)
    if len(fit.output_names) > len(outputs):
        yield Plot("validation", "All the outputs together.", plots.validation(validation))
    for output, suffix in outputs.items():
        caption = f"Predictions of {fit.output_names[output]} against what was observed."
        yield Plot(f"validation{suffix}", caption, plots.validation(validation, output=output))


def input_plots(fit: Fit, inputs: list[str]) -> Iterator[Plot]:
    """Draw every input's share of the variance, and the accumulated local effects of some."""
    plot = plots.shapley if fit._job.inputs.space.correlations else plots.sobol
    yield Plot(plot.__name__, "Each input's share of the variance.", plot(fit))
    for output, suffix in outputs_to_draw(fit).items():
        name = fit.output_names[output]
        caption = f"How {name} changes with each input, averaged over the training rows."
        yield Plot(f"ale{suffix}", caption, plots.ale(fit, inputs, output=output))


def distribution_plots(fit: Fit) -> Iterator[Plot]:
    """Draw the outputs' distributions, if the fit has a space."""
    if not fit.space:
        return
    for output, suffix in outputs_to_draw(fit).items():
        caption = f"The distribution of {fit.output_names[output]} when the inputs vary."
        yield Plot(f"propagation{suffix}", caption, plots.propagation(fit, output=output))


def model_plots(fit: Fit) -> Iterator[Plot]:
    """Draw the parts of the model, and how it fits its training rows."""
    yield Plot("ridges", "The terms of one posterior draw.", plots.ridges(fit))
    if len(fit.output_names) > 1:
        yield Plot("basis", "The components of the outputs.", plots.basis(fit))
    if fit._job.options.likelihood == "heteroscedastic":
        yield Plot("noise", "The learned standard deviation of the noise.", plots.noise(fit))
    caveat = "on the training rows, which say nothing of accuracy."
    yield Plot("predicted", f"Predictions {caveat}", plots.predicted(fit))
    yield Plot("residuals", f"Residuals {caveat}", plots.residuals(fit))


def convergence_plots(fit: Fit) -> Iterator[Plot]:
    """Draw the chains' traces."""
    yield Plot("trace", "The draws of each chain.", plots.trace(fit))


def outputs_to_draw(fit: Fit) -> dict[int, str]:
    """Choose a few evenly spaced outputs, and map each one's position to its files' suffix.

    The suffix is the position, since an output's name need not be a valid file name.
    """
    if len(fit.output_names) == 1:
        return {0: ""}
    observed = np.flatnonzero(~fit._posterior.response.absent)
    spaced = np.linspace(0, len(observed) - 1, min(len(observed), MAX_OUTPUTS_DRAWN))
    return {int(output): f"_{output}" for output in observed[spaced.round().astype(int)]}
