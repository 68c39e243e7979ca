"""Parts of a posterior, as a caller names them: some draws, or one output."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.posterior.draws import Posterior


def take(posterior: Posterior, index: np.ndarray | slice, num_chains: int = 1) -> Posterior:
    """Return the posterior of the draws at `index`, which counts through the pooled chains."""
    function, noise = posterior.function.take(index), posterior.noise.take(index)
    return replace(posterior, function=function, noise=noise, num_chains=num_chains)


def thin(posterior: Posterior, num_draws: int | None) -> tuple[Posterior, dict[str, Any]]:
    """At most `num_draws` evenly spaced draws a chain, with their chain and draw coordinates."""
    available = posterior.num_draws
    count = min(whole_number("num_draws", num_draws, 1, available), available)
    chains, kept = np.arange(posterior.num_chains), np.arange(1, count + 1) * available // count - 1
    index = (chains[:, None] * available + kept).ravel()
    return take(posterior, index, len(chains)), {"chain": chains, "draw": kept}


def only_output(posterior: Posterior, output: int | None) -> Posterior:
    """Return a posterior that predicts only this output, or with None all of them."""
    if output is None:
        return posterior
    old, one = posterior.response, slice(output, output + 1)
    arrays = "center", "loadings", "truncation_sd", "output_scale"
    parts = {name: getattr(old, name)[..., one] for name in arrays}
    link = old.link and replace(old.link, top=old.link.top[one])
    response = replace(old, names=old.names[one], link=link, layout=None, **parts)
    return replace(posterior, response=response, Y=posterior.Y[:, one])


def checked_draws(draws: Any, total: int) -> np.ndarray:
    """Check one or more numbers of pooled draws. A negative one counts from the end."""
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
    """The position of an output that is given by name or by position."""
    names = posterior.response.names
    if not isinstance(output, str):
        return position("output", output, len(names))
    if output not in names:
        raise ValueError(f"There is no output named {output!r}. The outputs are {listing(names)}.")
    return names.index(output)


def position(name: str, value: Any, count: int) -> int:
    """A checked position among `count` things; a negative one counts from the end."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a position, a whole number, not {value!r}.")
    if not -count <= int(value) < count:
        raise ValueError(f"There is no {name} {value}: positions run from 0 to {count - 1}.")
    return int(value) % count
