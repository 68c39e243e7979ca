"""From a request for runs to a pool of candidates, and from the chosen ones to the user's table.

A *run* is one evaluation of the simulator, and so one row of data. It is *pending* while under way,
and has *failed* if it gave no result. The *domain* is the distribution that is assumed for the
inputs. *Codes* are rows of inputs, with numbers as they are and categories as level indices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import DataError
from bppr_jax.data.reach import Reach
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.design import novelty
from bppr_jax.posterior.design.goals import Attempts, Goal
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.host.cores import one_blas_thread

MAX_COUNT = 2000


class DomainArguments(NamedTuple):
    """What the caller said of the domain."""

    bounds: Any
    distributions: Any
    at: Any


def suggest(
    posterior: Posterior,
    count: int,
    goal: Goal,
    domain_arguments: DomainArguments,
    candidates: Any,
    pending: Any,
    fit_failure_model: Callable[[], Posterior | None],
    rng: np.random.Generator,
) -> Any:
    """Choose the next runs, from the caller's candidates or else from the domain.

    `fit_failure_model` returns a classifier of where runs fail, if any have. It is slow, so it is
    called only once the request has been checked.
    """
    if (count := whole_number("count", count, 1)) > MAX_COUNT:
        raise ValueError(f"count is {count:,}, and the limit is {MAX_COUNT:,}. Ask in rounds.")
    for name, given in domain_arguments._asdict().items():
        if candidates is not None and given is not None:
            raise ValueError(f"{name} does not work with candidates. Give only those that agree.")
    finished, failed = novelty.runs_not_to_repeat(posterior)
    running = _read_pending(posterior, pending)
    domain = Domain.for_runs(posterior, *domain_arguments, tail=goal.tail)
    if candidates is None:
        points, goal = goal.for_domain(domain, count, rng)
        points = novelty.away_from(domain, points, np.vstack([finished, running]), goal.resolution)
        points = novelty.away_from(domain, points, failed, novelty.NEAR_FAILED)
        codes = domain.codes(points)
    else:
        codes = posterior.inputs.codes(candidates)
        goal = goal.for_candidates(codes, rng)
    distinct = novelty.new_rows(codes, np.vstack([finished, failed, running]))
    if count > len(distinct):
        qualifier = ""
        if len(finished) or len(failed):
            qualifier = " that have not failed or been run without noise"
        if len(running):
            qualifier += ", besides the pending runs"
        raise ValueError(
            f"count is {count}, but there are only {len(distinct)} distinct candidates{qualifier}. "
            "Ask for fewer, or widen the choice."
        )
    failure_model, running = fit_failure_model(), novelty.runs_in_box(running, codes)
    pool = distinct[novelty.safe_rows(posterior, failure_model, codes[distinct], count)]
    pool = pool[goal.shortlist(codes[pool], count)]
    attempts = Attempts(running, novelty.runs_in_box(failed, codes), failure_model)
    with one_blas_thread():
        chosen = pool[goal.choose(codes[pool], count, attempts)]
    # The chosen runs are checked for extrapolation only if their source has drawn no warning.
    if candidates is None:
        is_checked = bool(domain.check_reach(posterior)) or goal.seeks_tails
    else:
        reach = Reach(posterior.inputs, posterior.codes)
        is_checked = bool(reach.check_sample(codes, "The set of candidates"))
    if not is_checked:
        goal.check_reach(codes[chosen])
    return _as_table(posterior, domain, codes, chosen, candidates)


def _read_pending(posterior: Posterior, pending: Any) -> np.ndarray:
    """Return the codes of the runs that are under way."""
    try:
        return posterior.codes[:0] if pending is None else posterior.inputs.codes(pending)
    except DataError as error:
        raise type(error)(f"In pending: {error}") from None


def _as_table(
    posterior: Posterior, domain: Domain, codes: np.ndarray, chosen: np.ndarray, candidates: Any
) -> Any:
    """Return the chosen rows as a frame, or as an array if the fit's inputs have no names.

    Candidates from a pandas frame keep their labels and any other columns.
    """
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
