"""The plot of an output's distribution when the inputs are uncertain."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.plots.canvas import (
    literal,
    mean_and_band,
    one_output,
    one_panel,
    percent,
    state_assumption,
)
from bppr_jax.posterior.intervals import check_prob
from bppr_jax.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The curve joins the quantiles at these probabilities.
CUMULATIVE_PROBS = np.linspace(0.01, 0.99, 99)


def propagation(
    fit: Fit,
    *,
    prob: float = 0.95,
    output: str | int | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot an output's cumulative distribution, with a band for the emulator's uncertainty.

    `prob` is the band's probability, and `options` go to `Fit.propagate`.
    """
    prob, output = check_prob(prob), one_output(fit, output)
    distribution = fit.propagate(output=output, prob=CUMULATIVE_PROBS.tolist(), **options)
    quantiles, lower, upper = mean_and_band(distribution["quantile"], prob)
    ax = one_panel(ax)
    (curve,) = ax.plot(quantiles, CUMULATIVE_PROBS, label="distribution")
    ax.fill_betweenx(
        CUMULATIVE_PROBS,
        lower,
        upper,
        color=curve.get_color(),
        alpha=0.25,
        linewidth=0,
        label=f"emulator's {percent(prob)} band",
    )
    mean = float(distribution["mean"].mean())
    ax.axvline(mean, color=curve.get_color(), linestyle=":", label="mean")
    ax.set(xlabel=literal(fit.output_names[output]), ylabel="cumulative probability", ylim=(0, 1))
    state_assumption(ax, distribution.attrs["assumed"])
    ax.legend(loc="lower right")
    return ax
