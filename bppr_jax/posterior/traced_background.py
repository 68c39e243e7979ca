"""The background's part of `as_function`.

Its terms are far larger than their sum, so it is computed in float64 for every caller.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.posterior.background import Paths, evaluate_paths
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.precision import in_double


def background_function(posterior: Posterior) -> Callable[[Array, Any], Any]:
    """A function from design rows and the index of a draw to its values (component, m).

    Without an index it gives their mean or, under a transform, all the draws (draws, m).
    """
    sources = [each.source if each else None for each in posterior.backgrounds]
    if not any(sources):
        return lambda design, index: 0.0
    some = next(filter(None, sources))
    paths = stacked_paths(posterior)
    means = paths._replace(
        prior=paths.prior.mean(axis=2, keepdims=True),
        misfit=paths.misfit.mean(axis=2, keepdims=True),
    )

    def pooled(point: Array) -> Array:
        linear = posterior.transform.linear
        values = lax.map(
            lambda chain: _components(chain, point[None], some.neighbours),
            means if linear else paths,
        )
        return values.mean(axis=0)[:, 0, 0] if linear else values.ravel()

    def single(point: Array, index: Array) -> Array:
        return one_draw(jax.tree.map(jnp.asarray, paths), index, point[None], some.neighbours)[:, 0]

    of_all = jax.jit(jax.vmap(in_double(pooled), out_axes=1))
    of_one = jax.jit(jax.vmap(in_double(single), in_axes=(0, None), out_axes=1))
    return lambda design, index: of_all(design) if index is None else of_one(design, index)


def stacked_paths(posterior: Posterior) -> Paths:
    """Of a posterior with a background. The leading axes are chain and component."""
    found = [each.source.paths if each else {} for each in posterior.backgrounds]
    blank = jax.tree.map(np.zeros_like, next(paths for own in found for paths in own.values()))
    chains = range(posterior.num_chains)
    return _stack([_stack([own.get(chain, blank) for own in found]) for chain in chains])


def one_draw(paths: Paths, index: Array, design: Array, neighbours: int) -> Array:
    """(component, m), from stacked paths."""
    chain, draw = jnp.divmod(index.astype(jnp.int32), paths.prior.shape[2])
    shared: Any = paths._replace(prior=None, misfit=None)
    own = jax.tree.map(lambda array: array[chain], shared)
    weights = {name: getattr(paths, name)[chain, :, draw, None] for name in ("prior", "misfit")}
    return _components(own._replace(**weights), design, neighbours)[:, 0]


def _components(paths: Paths, design: Array, neighbours: int) -> Array:
    """(component, draws, m)."""
    padded = jnp.pad(design, ((0, 0), (0, paths.x.shape[-1] - design.shape[1])))
    return lax.map(lambda one: evaluate_paths(one, padded, neighbours), paths)


def _stack(trees: list[Paths]) -> Paths:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
