"""All the draws of one component in padded arrays, from which JAX can pick by a traced index.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. Its *working response* is its standardised value on the scale where the noise is
additive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.draw import Draw
from bppr_jax.posterior.function.expansions import Expansion
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.terms import trace_terms


class DrawTable(NamedTuple):
    """A component's ridges and GP sample paths, stacked over the draws."""

    ridges: Draw
    # The parts of the GP's sample paths. A basis has a leading axis over the runs of draws that
    # share a kernel, and the coefficients have one over the draws.
    paths: tuple[Expansion, ...]
    run_of: Int[Any, " draws"]  # the position of each draw's run

    @classmethod
    def of(cls, function: FittedFunction, component: int) -> "DrawTable":
        """Stack one component's draws, padding their arrays to common shapes."""
        ridges = function.ridges[component]
        # The arrays are compiled into the caller's function, so leave out unused places.
        used = max(int(ridges.size.max(initial=0)), 1)
        ridges = ridges._replace(
            inputs=ridges.inputs[..., :used], weights=ridges.weights[..., :used]
        )
        runs = [(draws, paths) for draws, paths in function.gp_paths(component) if paths]
        run_of = np.zeros(len(function.index), np.int32)
        for position, (draws, _) in enumerate(runs):
            run_of[draws] = position
        parts = []
        for of_runs in zip(*(paths for _, paths in runs), strict=True):
            bases = jax.tree.map(_stack_padded, *(part.basis for part in of_runs))
            num_blocks = jax.tree.leaves(bases)[0].shape[1]
            by_run = _stack_padded(*map(_by_block, of_runs))
            # A draw without a GP keeps coefficients of zero.
            coefficients = np.zeros((len(run_of), num_blocks * by_run.shape[-1]))
            for (draws, _), of_run in zip(runs, by_run, strict=True):
                coefficients[draws] = of_run.reshape(len(of_run), -1)[: len(draws)]
            parts.append(Expansion(bases, coefficients))
        return cls(ridges, tuple(parts), run_of)

    def __call__(self, design: Float[Array, "m p"], draw: Array) -> Float[Array, " m"]:
        """Return one draw's working response."""
        ridges, paths, run_of = jax.tree.map(jnp.asarray, self)
        values = trace_terms(Draw(*(array[draw][None] for array in ridges)), design)[0]
        for bases, coefficients in paths:
            basis = jax.tree.map(lambda array: array[run_of[draw]], bases)
            values += Expansion(basis, coefficients[draw][None])(design, jnp)[0]
        return values


def _by_block(part: Expansion) -> Float[np.ndarray, "draws blocks size"]:
    """Return the coefficients with an axis for the leading axis of their basis."""
    num_blocks = len(jax.tree.leaves(part.basis)[0])
    return part.coefficients.reshape(len(part.coefficients), num_blocks, -1)


def _stack_padded(*arrays: np.ndarray) -> np.ndarray:
    """Stack arrays that are first padded with zeros to one shape."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape))
    for position, array in enumerate(arrays):
        stacked[position][tuple(map(slice, array.shape))] = array
    return stacked
