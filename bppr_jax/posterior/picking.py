"""A few draws at a few points, as a calibration code asks for them again and again.

The draws stay on the device, and each costs one call of the usual evaluators.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.problem import round_up
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import subsets
from bppr_jax.posterior.background import Paths
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.evaluate import evaluate
from bppr_jax.posterior.function import stacked_ridges
from bppr_jax.posterior.traced_background import one_draw, stacked_paths

MAX_DRAWS = 16
HEIGHTS = (1, 8, 64)


def checked_draws(draws: Any, total: int) -> np.ndarray:
    """Numbers of pooled draws, or one such number. A negative one counts from the end."""
    index = np.asarray(draws)
    if index.ndim > 1 or not index.size or index.dtype.kind not in "iu":
        raise TypeError(f"draws must be one or more whole numbers, such as [7, 31], not {draws!r}.")
    for number in index.ravel().tolist():
        if not -total <= number < total:
            raise ValueError(
                f"There is no draw {number}: the pooled draws run from 0 to {total - 1}."
            )
    return index.astype(int) % total


class Picker:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._neighbours = max(
            each.source.neighbours if each else 0 for each in posterior.backgrounds
        )

    @functools.cached_property
    def _tables(self) -> tuple[Draw, Paths | None]:
        posterior = self._posterior
        ridges = stacked_ridges(posterior.components)

        def padded(array: np.ndarray) -> np.ndarray:
            """So that fits of like size share a program."""
            return pad_axis(array, 2, round_up(array.shape[2], 32)) if array.ndim > 2 else array

        paths = stacked_paths(posterior) if any(posterior.backgrounds) else None
        return jax.device_put((jax.tree.map(padded, ridges), paths))

    def __call__(self, codes: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(draws, m, output): f under the draws at `index`."""
        posterior, count = self._posterior, len(codes)
        if len(index) > MAX_DRAWS or not 0 < count <= HEIGHTS[-1]:
            return predict.draws(subsets.take(posterior, index), codes)[0]
        design = pad_axis(posterior.inputs.design(codes), 0, min(h for h in HEIGHTS if h >= count))
        scores = np.empty((len(index), count, len(posterior.components)))
        with jax.enable_x64(True):
            for place, draw in enumerate(index.tolist()):
                found = _working_draw(*self._tables, draw, design, self._neighbours)
                scores[place] = np.asarray(found)[:count]
        if not posterior.transform.linear:
            scores = posterior.transform.expected(
                scores, posterior.components[0].sigma[index, None, None]
            )
        if not np.isfinite(scores).all():
            predict.require_finite(scores, 0)
        return predict.to_outputs(posterior, scores)


@functools.partial(jax.jit, static_argnums=4)
def _working_draw(
    ridges: Draw, paths: Paths | None, index: Array, design: Array, neighbours: int
) -> Array:
    """(m, component)."""
    own = Draw(*(array[index] for array in ridges))
    values = evaluate(own, design, jnp.max(jnp.sum(own.size > 0, axis=1)))
    return (values if paths is None else values + one_draw(paths, index, design, neighbours)).T
