"""The distribution of each output when the inputs vary, under each draw, by quasi-Monte Carlo.

The *domain* is the inputs' assumed distribution. *Codes* are rows of inputs, with numbers as they
are and categories as level indices. An output is *absent* if it is missing in every training row.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.space.copula import to_scores
from bppr_jax.posterior import condensing
from bppr_jax.posterior.analysis import control_draws, subsets, truncation
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.intervals import check_prob

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_PROBS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# With a GP, the draws other than the control draws take one point in this many.
SAVING = 16
# A quantile needs at least this many of the points beyond it.
MIN_POINTS_BEYOND = 8


def propagate(
    posterior: Posterior,
    domain: Domain,
    output: str | int | None,
    prob: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Return the outputs' means, sds and quantiles, as `Fit.propagate` describes them."""
    import xarray as xr

    num_points = whole_number("num_points", num_points, 2)
    consequence = "its distribution is too narrow"
    if output is None:
        truncation.check_outputs(posterior, consequence)
        thinned, coords = subsets.thin(posterior, num_draws)
    else:
        index = subsets.chosen_output(posterior, output, "propagate")
        truncation.check_output(posterior, index, consequence)
        thinned, coords = subsets.thin(posterior.only_output(index), num_draws)
    response = thinned.response
    control_draws.require_room(thinned, num_points, ", or ask for one output at a time")
    points = domain.sample(num_points, rng)
    probs, codes = _read_probs(prob, len(points)), domain.codes_at_scores(to_scores(points))
    # The draws that take fewer points must still reach the most extreme quantile.
    saving = int(np.clip(len(codes) * _least_tail(probs) / MIN_POINTS_BEYOND, 1, SAVING))
    with np.errstate(over="ignore", invalid="ignore"):
        (mean, sd, quantiles), _ = control_draws.corrected_estimates(
            lambda draws, count: _summaries(draws, codes[:count], probs),
            thinned,
            len(codes),
            1 << (saving.bit_length() - 1),  # A Sobol sequence is balanced at powers of two.
        )
    control_draws.require_no_overflow([mean, sd, quantiles])
    domain.check_reach(posterior)
    # The control draws' correction must not cross a limit, or put the quantiles out of order.
    quantiles = np.sort(quantiles, axis=1)
    if response.limits:
        mean, quantiles = np.clip(mean, *response.limits), np.clip(quantiles, *response.limits)

    def variable(values: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        known = np.where(response.absent, np.nan, values)
        return ("chain", "draw", *dims, "output"), thinned.by_chain(known)

    data = xr.Dataset(
        {
            "mean": variable(mean),
            "sd": variable(np.maximum(sd, 0)),
            "quantile": variable(quantiles, "prob"),
        },
        coords | {"prob": probs, "output": list(response.names)},
        {"assumed": str(domain)},
    )
    if output is None and posterior.response.multivariate:
        return data
    return data.isel(output=0, drop=True)


def _read_probs(prob: Any, num_points: int) -> np.ndarray:
    """Check the probabilities of the quantiles, and return them in order."""
    probs = np.unique([check_prob(value) for value in (prob if np.ndim(prob) else [prob])])
    if not len(probs):
        raise ValueError("prob is empty. Give the probability of at least one quantile.")
    if (tail := _least_tail(probs)) * num_points < 1:
        raise ValueError(
            f"num_points={num_points} cannot reach the quantile with {tail:.2g} beyond it. Raise "
            "num_points, or use fit.probability, which is made for the far tails."
        )
    return probs


def _least_tail(probs: np.ndarray) -> float:
    """Return the probability beyond the most extreme quantile."""
    return float(np.minimum(probs, 1 - probs).min())


def _summaries(posterior: Posterior, codes: np.ndarray, probs: np.ndarray) -> list[np.ndarray]:
    """Return the mean and the sd (draws, output), and the quantiles (draws, prob, output)."""
    unit, by_draw = condensing.output_unit(posterior), []
    for (values,) in control_draws.outputs_by_draw(posterior, [codes]):
        # Hazen's positions, (i - ½) / n, are where a stratified sample's points lie.
        quantiles = np.quantile(values, probs, axis=0, method="hazen")
        by_draw.append((values.mean(axis=0), unit * (values / unit).std(axis=0), quantiles))
    return [np.array(summary) for summary in zip(*by_draw, strict=True)]
