"""Parts of a posterior, as a caller names them: some draws, or one output."""

from numbers import Integral
from typing import Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.posterior.draws import Posterior


def thin(posterior: Posterior, num_draws: int | None) -> tuple[Posterior, dict[str, Any]]:
    """Keep at most `num_draws` evenly spaced draws a chain, and return their coordinates too."""
    available = posterior.num_draws
    count = min(whole_number("num_draws", num_draws, 1, available), available)
    chains = np.arange(posterior.num_chains)
    kept = np.arange(1, count + 1) * available // count - 1
    index = (chains[:, None] * available + kept).ravel()
    return posterior.take(index, len(chains)), {"chain": chains, "draw": kept}


def checked_draws(draws: Any, total: int) -> np.ndarray:
    """Check one or more indices among all the chains' draws. A negative one counts from the end."""
    index = np.asarray(draws)
    if index.ndim > 1 or not index.size or index.dtype.kind not in "iu":
        raise TypeError(f"draws must be one or more whole numbers, such as [7, 31], not {draws!r}.")
    for number in index.ravel().tolist():
        if not -total <= number < total:
            raise ValueError(
                f"There is no draw {number}: the pooled draws run from 0 to {total - 1}."
            )
    return index.astype(int) % total


def output_index(posterior: Posterior, output: str | int) -> int:
    """Return the position of an output that is given by name or by position."""
    names = posterior.response.names
    if not isinstance(output, str):
        return position("output", output, len(names))
    if output not in names:
        raise ValueError(f"There is no output named {output!r}. The outputs are {listing(names)}.")
    return names.index(output)


def chosen_output(posterior: Posterior, output: str | int | None, purpose: str) -> int:
    """Return the position of the one output that `purpose` is about. Several need a choice."""
    names = posterior.response.names
    if output is None and len(names) > 1:
        raise ValueError(
            f"{purpose} needs one of the {len(names)} outputs. Choose it by name or by position, "
            f"such as output={names[0]!r}."
        )
    index = output_index(posterior, 0 if output is None else output)
    posterior.response.require_present(index)
    return index


def position(name: str, value: Any, count: int) -> int:
    """Check a position among `count` things, and return it. A negative one counts from the end."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a position, a whole number, not {value!r}.")
    if not -count <= int(value) < count:
        raise ValueError(f"There is no {name} {value}: positions run from 0 to {count - 1}.")
    return int(value) % count
