"""From a request for runs to a pool of candidates, and from the chosen ones to the user's table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import DataError, listing
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.analysis.subsets import output_index
from bppr_jax.posterior.design import novelty
from bppr_jax.posterior.design.exploring import explore
from bppr_jax.posterior.design.optimising import descents, improve
from bppr_jax.posterior.draws import Posterior

GOALS = ("explore", "minimize", "maximize")
POOL, REFERENCE, MAX_COUNT = 2048, 1024, 2000
# Half of the pool comes from a cube that is wider by this much on each side, and is moved back onto
# its faces, where f is least known.
OVERHANG = 0.15


def suggest(
    posterior: Posterior,
    count: int,
    goal: str,
    bounds: Any,
    candidates: Any,
    pending: Any,
    output: str | int | None,
    failures: Callable[[], Posterior | None],
    rng: np.random.Generator,
) -> Any:
    """`failures` gives the model of where runs fail, once the request is known to be sound."""
    if (count := whole_number("count", count, 1)) > MAX_COUNT:
        raise ValueError(f"count is {count:,}, and the limit is {MAX_COUNT:,}. Ask in rounds.")
    loadings = _loadings(posterior, goal, output)
    if candidates is not None and bounds is not None:
        raise ValueError(
            "bounds does not work with candidates. Give only the candidates within them."
        )
    known, finished, failed = posterior.codes, *novelty.spent_runs(posterior)
    running, domain = _read_pending(posterior, pending), Domain.for_runs(posterior, bounds)
    if candidates is None:
        points = domain.sample(max(POOL, 2 * count), rng)
        wide = points[len(points) // 2 :]
        wide[:, domain.smooth] = np.clip((1 + 2 * OVERHANG) * wide - OVERHANG, 0, 1)[
            :, domain.smooth
        ]
        if goal != "explore":
            inside = domain.locate(known)
            known = domain.codes(inside)
            ends = descents(posterior, domain, np.vstack([inside, points]), loadings[:, 0])
            points = np.vstack([novelty.thinned(domain, ends), points])
        points = novelty.away_from(
            domain, points, np.vstack([finished, running]), novelty.NEAR_FINISHED
        )
        points = novelty.away_from(domain, points, failed, novelty.NEAR_FAILED)
        codes, reference = domain.codes(points), domain.codes(domain.sample(REFERENCE, rng))
    else:
        codes = posterior.inputs.codes(candidates)
        reference = codes[rng.permutation(len(codes))[:REFERENCE]]
    distinct = novelty.fresh(codes, np.vstack([finished, failed, running]))
    if count > len(distinct):
        spent = " that have not failed or been run without noise" * bool(
            len(finished) + len(failed)
        )
        spent += ", besides the pending runs" * bool(len(running))
        raise ValueError(
            f"count is {count}, but there are only {len(distinct)} distinct candidates{spent}. Ask "
            "for fewer, or widen the choice."
        )
    model, running = failures(), novelty.within(running, codes)
    pool = distinct[novelty.safe(posterior, model, codes[distinct], count)]
    if goal == "explore":
        # Where runs fail there is no f to learn.
        reference = reference[novelty.safe(posterior, model, reference, 1)]
        sizes, made = (
            np.sum(loadings**2, axis=1),
            np.vstack([novelty.within(failed, codes), running]),
        )
        chosen = pool[explore(posterior, codes[pool], reference, count, sizes, made)]
    else:
        chosen = pool[improve(posterior, codes[pool], count, loadings[:, 0], known, running)]
    return _as_table(posterior, domain, codes, chosen, candidates)


def _read_pending(posterior: Posterior, pending: Any) -> np.ndarray:
    try:
        return posterior.codes[:0] if pending is None else posterior.inputs.codes(pending)
    except DataError as error:
        raise type(error)(f"In pending: {error}") from None


def _loadings(posterior: Posterior, goal: str, output: str | int | None) -> np.ndarray:
    """(component, output), in some unit, of the outputs that count. To maximise, minimise -f."""
    if not isinstance(goal, str) or goal not in GOALS:
        raise ValueError(f"goal must be one of {listing(GOALS)}, not {goal!r}.")
    response = posterior.response
    loadings = response.loadings / response.output_scale
    if output is not None:
        response.require_present(index := output_index(posterior, output))
        loadings = loadings[:, [index]]
    else:
        loadings = loadings[:, ~response.absent]
    if goal != "explore" and loadings.shape[1] > 1:
        raise ValueError(
            f'goal="{goal}" needs one of the {len(response.names)} outputs. Choose it by name or '
            f"by position, such as output={response.names[0]!r}."
        )
    return (-1 if goal == "maximize" else 1) * loadings / (np.abs(loadings).max() or 1.0)


def _as_table(
    posterior: Posterior, domain: Domain, codes: np.ndarray, chosen: np.ndarray, candidates: Any
) -> Any:
    """Rows of a pandas frame keep their labels and further columns."""
    import pandas as pd

    if isinstance(candidates, pd.DataFrame):
        return candidates.iloc[chosen].copy()
    inputs = posterior.inputs
    if candidates is None:
        frame = domain.to_frame(codes[chosen])
        frame.attrs["assumed"] = str(domain)
    else:
        frame = inputs.to_frame(codes[chosen])
    if inputs.named:
        return frame
    return np.array(frame.to_numpy(object if inputs.text_levels else float), order="C")
