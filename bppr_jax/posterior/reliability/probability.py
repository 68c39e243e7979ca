"""The probability that an output passes a limit, under each draw, and the reasons to doubt it.

The *domain* is the inputs' assumed distribution, and the *runs* are the training rows. *Codes* are
rows of inputs, with numbers as they are and categories as level indices. The *design* is their
matrix of standardised numbers and dummies.
"""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import warn
from bppr_jax.posterior.analysis import subsets, truncation
from bppr_jax.posterior.analysis.domain import FIXED, GIVEN, Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.reliability import rare_events
from bppr_jax.posterior.reliability.limit_state import (
    NUM_DRAWS,
    LimitState,
    read_level,
    search_draws,
)
from bppr_jax.posterior.reliability.proposal import clusters
from bppr_jax.run.host.cores import one_blas_thread

if TYPE_CHECKING:
    import xarray as xr

# A few control draws, which share this many kernels, find the failures and take every point.
NUM_KERNELS = 2
# The other draws take one point in this many, and at least MIN_POINTS.
SAVING, MIN_POINTS = 16, 1024
# A cluster of failures is far from the runs if its centre lies this many of their sds beyond the
# outermost run. That is warned of if such clusters hold FAR_SHARE of the probability.
FAR_SDS, FAR_SHARE = 0.25, 0.2
# A sampling error above this share of the probability is warned of, if the emulator's is less.
LARGE_ERROR = 0.1


def probability(
    posterior: Posterior,
    domain: Domain,
    output: str | int | None,
    above: Any,
    below: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Return each draw's probability and sampling error, as `Fit.probability` describes them."""
    import xarray as xr

    if (above is None) == (below is None):
        raise ValueError(
            "probability needs either above or below, such as above=250.0. For an output that must "
            "stay between two limits, add the probabilities of two calls."
        )
    side, sign = ("above", 1) if below is None else ("below", -1)
    level = read_level(side, above if below is None else below)
    num_points = whole_number("num_points", num_points, rare_events.NUM_REPLICATES)
    index = subsets.chosen_output(posterior, output, "probability")
    thinned, coords = subsets.thin(posterior.only_output(index), num_draws)
    truncation.check_output(posterior, index, "its probability is unreliable")

    of_all = LimitState(thinned, domain, level, sign)
    # Choosing the controls' kernels from all the draws would take as long as the rest of the work.
    spaced = np.unique(np.linspace(0, posterior.total_draws - 1, NUM_DRAWS).astype(int))
    controls = search_draws(posterior.take(spaced), index, NUM_KERNELS)
    of_controls = of_all._replace(posterior=controls)
    with one_blas_thread():
        found = rare_events.search(of_controls.margins, of_all.size, rng)
        sample = rare_events.WeightedSample.draw(found.proposal, num_points, rng)
        num_checked = max(sample.weights.size // SAVING, MIN_POINTS)
        estimate = rare_events.estimate(
            of_all.margins, of_controls.margins, found, sample, num_checked, rng
        )

    event = f"{posterior.response.names[index]} is {side} {level:.6g}"
    notes = [domain.check_reach(posterior)]
    if not estimate.contributions.any():
        notes.append(_warn_of_no_crossing(of_all, found.failure_is_rarer, event))
    elif (share := _far_share(of_all, sample, estimate.contributions, rng)) >= FAR_SHARE:
        notes.append(_warn_of_distance(posterior, of_all, found.failure_is_rarer, event, share))
    notes.append(_warn_of_sampling_error(estimate, num_points))
    variables = {
        name: (("chain", "draw"), thinned.by_chain(getattr(estimate, name)))
        for name in ("probability", "sampling_error")
    }
    attrs = {"event": event, "assumed": str(domain), "warnings": "\n".join(filter(None, notes))}
    return xr.Dataset(variables, coords, attrs)


def _far_share(
    limit_state: LimitState,
    sample: rare_events.WeightedSample,
    contributions: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Return the share of the probability that lies in clusters beyond all the runs.

    A cluster's distance is measured along the line from the runs' centre to its own, in the design.
    Inputs that do not matter then add nothing to it.
    """
    posterior, share = limit_state.posterior, 0.0
    is_numeric = ~posterior.inputs.is_dummy
    runs = posterior.design[:, is_numeric]
    centre, runs = runs.mean(axis=0), runs - runs.mean(axis=0)
    precision = np.linalg.pinv(runs.T @ runs / len(runs), 1e-6, hermitian=True)
    for cluster in clusters(sample.pooled[0], contributions, rng):
        design = posterior.inputs.design(limit_state.codes(cluster.members))
        offset = design[:, is_numeric].mean(axis=0) - centre
        direction = precision @ offset
        # Both sides are in the runs' sds along the direction, times the cluster's distance.
        squared_distance, outermost_run = offset @ direction, np.max(runs @ direction)
        if squared_distance - outermost_run > FAR_SDS * np.sqrt(max(squared_distance, 0)):
            share += cluster.share
    return share


def _warn_of_distance(
    posterior: Posterior, limit_state: LimitState, failure_is_rarer: bool, event: str, share: float
) -> str:
    """Warn that the rare side of the limit lies beyond the runs, and say how to add runs there."""
    arguments = ['10, goal="contour"', f"level={limit_state.level!r}"]
    if len(posterior.response.names) > 1:
        name = limit_state.posterior.response.names[0]
        arguments.append(f"output={json.dumps(name, ensure_ascii=False)}")
    sources = {dimension.source for dimension in limit_state.domain.dimensions}
    repeated = [text for source, text in _DOMAIN_ARGUMENTS.items() if source in sources]
    with_domain = f", with the same {' and '.join(repeated)}" if repeated else ""
    where = f"where {event}" if failure_is_rarer else f"where it is not true that {event}"
    message = (
        f"The inputs {where} lie far from the runs: {share:.0%} of their probability is beyond the "
        "outermost run, so the result rests on extrapolation. Add runs there with "
        f"fit.suggest({', '.join(arguments)}){with_domain}."
    )
    warn(message)
    return message


_DOMAIN_ARGUMENTS = {FIXED: "fixed inputs", GIVEN: "bounds or distributions"}


def _warn_of_no_crossing(limit_state: LimitState, failure_is_rarer: bool, event: str) -> str:
    """Warn that the search found every point on one side of the limit, if any input varies."""
    if not len(limit_state.domain.varying):
        return ""
    smallest = rare_events.RARITY_STEP**rare_events.MAX_STAGES
    finding = "No inputs were found" if failure_is_rarer else "Only inputs were found"
    message = (
        f"{finding} at which {event}, in a search of the tails down to a probability of "
        f"{smallest:.0e}. Check the limit and its units. The emulator cannot see a failure of "
        "which the runs give no sign."
    )
    warn(message)
    return message


def _warn_of_sampling_error(estimate: rare_events.Estimate, num_points: int) -> str:
    """Warn if the sampling error is large, and is most of the uncertainty."""
    error, probabilities = np.median(estimate.sampling_error), estimate.probability
    rarer = np.median(np.minimum(probabilities, 1 - probabilities))
    if not rarer or error <= max(LARGE_ERROR * rarer, probabilities.std()):
        return ""
    message = (
        f"The sampling error is {error / rarer:.0%} of the probability. Lower it with more points, "
        f"such as num_points={4 * num_points}."
    )
    warn(message)
    return message
