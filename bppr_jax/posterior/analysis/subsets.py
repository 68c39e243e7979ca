"""Parts of a posterior: fewer draws, or some ridges. Each is evaluated like the whole."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bppr_jax.data import InputEncoding
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import listing
from bppr_jax.model.draw import Draw
from bppr_jax.posterior.draws import Posterior


def take(posterior: Posterior, index: np.ndarray | slice, num_chains: int = 1) -> Posterior:
    """The draws at `index`, which counts through the chains."""
    components = tuple(Draw(*(array[index] for array in draws)) for draws in posterior.components)
    backgrounds = tuple(each and each.take(index) for each in posterior.backgrounds)
    noise = posterior.noise.take(index)
    return replace(
        posterior,
        components=components,
        backgrounds=backgrounds,
        noise=noise,
        num_chains=num_chains,
    )


def thin(posterior: Posterior, num_draws: int | None) -> tuple[Posterior, dict[str, Any]]:
    """At most `num_draws` evenly spaced draws a chain, with their chain and draw coordinates."""
    available = posterior.num_draws
    count = min(whole_number("num_draws", num_draws, 1, available), available)
    chains, kept = np.arange(posterior.num_chains), np.arange(1, count + 1) * available // count - 1
    index = (chains[:, None] * available + kept).ravel()
    return take(posterior, index, len(chains)), {"chain": chains, "draw": kept}


def owners(inputs: InputEncoding, draws: Draw) -> np.ndarray:
    """The feature in each place of each ridge, shaped like `draws.inputs`; -1 in unused places."""
    used = np.arange(draws.inputs.shape[-1]) < np.asarray(draws.size)[..., None]
    return np.append(inputs.column_feature, -1)[np.where(used, draws.inputs, -1)]


def terms_with(posterior: Posterior, features: Sequence[int]) -> Posterior:
    """The terms that read all of `features`; no other survives a difference in them."""
    if not posterior.transform.linear:
        return posterior

    def select(draws: Draw) -> Draw:
        held = owners(posterior.inputs, draws)
        keep = np.all([np.any(held == feature, axis=-1) for feature in features], axis=0)
        order = np.argsort(~keep, axis=1, kind="stable")[:, : max(keep.sum(axis=1).max(), 1)]
        index = np.arange(len(order))[:, None], order
        moved = Draw(*(array[index] if array.ndim > 1 else array for array in draws))
        return moved._replace(
            intercept=0 * moved.intercept,
            size=moved.size * keep[index],
            coefficients=moved.coefficients * keep[index][..., None],
        )

    components = tuple(map(select, posterior.components))
    backgrounds = tuple(
        each if background_reads(posterior, c, features).any() else None
        for c, each in enumerate(posterior.backgrounds)
    )
    return replace(posterior, components=components, backgrounds=backgrounds)


def background_reads(posterior: Posterior, component: int, features: Sequence[int]) -> np.ndarray:
    """Whether each draw has a background that depends on all of `features`."""
    if (background := posterior.backgrounds[component]) is None:
        return np.zeros(posterior.total_draws, bool)
    return np.all(
        [background.reads(posterior.inputs.features[f].columns) for f in features], axis=0
    )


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
