"""From a request for runs to a pool of candidates, and from the chosen ones to the user's table."""

from typing import Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.analysis.subsets import output_index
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
    output: str | int | None,
    rng: np.random.Generator,
) -> Any:
    if (count := whole_number("count", count, 1)) > MAX_COUNT:
        raise ValueError(f"count is {count:,}, and the limit is {MAX_COUNT:,}. Ask in rounds.")
    loadings = _loadings(posterior, goal, output)
    if candidates is not None and bounds is not None:
        raise ValueError(
            "bounds does not work with candidates. Give only the candidates within them."
        )
    known = posterior.codes
    if candidates is None:
        domain = Domain(posterior, bounds)
        points = domain.sample(max(POOL, 2 * count), rng)
        wide = points[len(points) // 2 :]
        wide[:, domain.smooth] = np.clip((1 + 2 * OVERHANG) * wide - OVERHANG, 0, 1)[
            :, domain.smooth
        ]
        if goal != "explore":
            inside = domain.locate(known)
            known = domain.codes(inside)
            points = np.vstack(
                [descents(posterior, domain, np.vstack([inside, points]), loadings[:, 0]), points]
            )
        codes, reference = domain.codes(points), domain.codes(domain.sample(REFERENCE, rng))
    else:
        codes = posterior.inputs.codes(candidates)
        reference = codes[rng.permutation(len(codes))[:REFERENCE]]
    # NaN, for a value that will be imputed, would never equal itself.
    distinct = np.sort(np.unique(np.nan_to_num(codes, nan=np.inf), axis=0, return_index=True)[1])
    if count > len(distinct):
        raise ValueError(
            f"count is {count}, but there are only {len(distinct)} distinct candidates."
        )
    if goal == "explore":
        chosen = explore(posterior, codes[distinct], reference, count, np.sum(loadings**2, axis=1))
    else:
        chosen = improve(posterior, codes[distinct], count, loadings[:, 0], known)
    return _as_table(posterior, codes, distinct[chosen], candidates)


def _loadings(posterior: Posterior, goal: str, output: str | int | None) -> np.ndarray:
    """(component, output), in some unit, of the outputs that count. To maximise, minimise -f."""
    if not isinstance(goal, str) or goal not in GOALS:
        raise ValueError(f"goal must be one of {listing(GOALS)}, not {goal!r}.")
    response = posterior.response
    loadings = response.loadings / response.output_scale
    if output is not None:
        loadings = loadings[:, [output_index(posterior, output)]]
    if goal != "explore" and loadings.shape[1] > 1:
        raise ValueError(
            f'goal="{goal}" needs one of the {len(response.names)} outputs. Choose it by name or '
            f"by position, such as output={response.names[0]!r}."
        )
    return (-1 if goal == "maximize" else 1) * loadings / (np.abs(loadings).max() or 1.0)


def _as_table(posterior: Posterior, codes: np.ndarray, chosen: np.ndarray, candidates: Any) -> Any:
    """Rows of a pandas frame keep their labels and further columns."""
    import pandas as pd

    if isinstance(candidates, pd.DataFrame):
        return candidates.iloc[chosen]
    frame = posterior.inputs.to_frame(codes[chosen])
    if posterior.inputs.named:
        return frame
    return frame.to_numpy(object if posterior.inputs.text_levels else float)
