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
    blank = jax.tree.map(np.zeros_like, next(iter(some.paths.values())))
    by_chain = [
        _stack([source.paths.get(chain, blank) if source else blank for source in sources])
        for chain in range(posterior.num_chains)
    ]
    paths = _stack(by_chain)  # leading axes: chain, component
    means = paths._replace(
        prior=paths.prior.mean(axis=2, keepdims=True),
        misfit=paths.misfit.mean(axis=2, keepdims=True),
    )

    def components(paths: Paths, point: Array) -> Array:
        """(component, draws)."""
        padded = jnp.pad(point, (0, paths.x.shape[-1] - len(point)))[None]
        return lax.map(lambda one: evaluate_paths(one, padded, some.neighbours)[:, 0], paths)

    def pooled(point: Array) -> Array:
        linear = posterior.transform.linear
        values = lax.map(lambda chain: components(chain, point), means if linear else paths)
        return values.mean(axis=0)[:, 0] if linear else values.ravel()

    def single(point: Array, index: Array) -> Array:
        chain, draw = jnp.divmod(index.astype(jnp.int32), some.num_draws)
        tables = jax.tree.map(jnp.asarray, paths)
        own = jax.tree.map(lambda array: array[chain], tables._replace(prior=None, misfit=None))
        weights = {
            name: getattr(tables, name)[chain, :, draw, None] for name in ("prior", "misfit")
        }
        return components(own._replace(**weights), point)[:, 0]

    of_all = jax.jit(jax.vmap(in_double(pooled), out_axes=1))
    of_one = jax.jit(jax.vmap(in_double(single), in_axes=(0, None), out_axes=1))
    return lambda design, index: of_all(design) if index is None else of_one(design, index)


def _stack(trees: list[Paths]) -> Paths:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
