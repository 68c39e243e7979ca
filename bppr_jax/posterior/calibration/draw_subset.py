"""A small subset of the draws of f, whose mean and variance are cheap enough for a sampler."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bppr_jax.data.links import Link
from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.problem import round_up
from bppr_jax.model.responses import Response
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.paths import Table
from bppr_jax.posterior.function.ridges import evaluate, stacked_ridges

# Draws that share a kernel cost little more than one, so they come from a few runs of such draws.
NUM_RUNS, DRAWS_PER_RUN = 4, 8


def few_draws(posterior: Posterior) -> np.ndarray:
    """Choose the subset, and return the numbers of its draws among the pooled ones."""
    chains = np.arange(posterior.total_draws) // posterior.num_draws
    components = range(len(posterior.function.ridges))
    kernel_ids = np.column_stack(
        [chains, *(posterior.function.kernels(c).variances for c in components)]
    )
    edges = np.flatnonzero(np.any(kernel_ids[1:] != kernel_ids[:-1], axis=1)) + 1
    runs = np.split(np.arange(len(kernel_ids)), edges)
    usual = np.median(list(map(len, runs)))
    runs = [run for run in runs if len(run) >= usual]
    per_run = DRAWS_PER_RUN * max(NUM_RUNS // len(runs), 1)
    chosen = (runs[i] for i in _spread(len(runs), max(NUM_RUNS, int(16 // usual))))
    return np.concatenate([run[_spread(len(run), per_run)] for run in chosen])


def _spread(total: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced positions among `total`."""
    count = min(total, most)
    return ((np.arange(count) + 0.5) * total / count).astype(int)


@dataclass(frozen=True)
class Form:
    """The static part of a fit, for which a function of a `DrawSubset` is compiled."""

    neighbours: int
    transform: Response
    link: Link | None
    limits: tuple[Any, ...]

    @classmethod
    def of(cls, posterior: Posterior) -> "Form":
        function, response = posterior.function, posterior.response
        return cls(
            function.neighbours, function.transform, response.link, tuple(response.limits or ())
        )


class DrawSubset(NamedTuple):
    """The arrays that evaluate some draws of f under `jax.jit`."""

    ridges: Draw  # leading axes: draw, component
    table: Table | None
    loadings: Float[Any, "components outputs"]
    center: Float[Any, " outputs"]

    @classmethod
    def of(cls, posterior: Posterior, index: np.ndarray) -> "DrawSubset":
        function, response = posterior.function.take(index), posterior.response
        ridges = stacked_ridges(function.ridges)
        # Padded, so that fits of similar size share a compiled function.
        slots = round_up(int(np.sum(ridges.size > 0, axis=2).max(initial=1)), 4)
        ridges = jax.tree.map(
            lambda a: pad_axis(a[:, :, :slots], 2, slots) if a.ndim > 2 else a, ridges
        )
        inputs, weights = (
            pad_axis(a, 3, round_up(a.shape[3], 8)) for a in (ridges.inputs, ridges.weights)
        )
        ridges = ridges._replace(inputs=inputs, weights=weights)
        return cls(ridges, function.table(), response.loadings, np.nan_to_num(response.center))

    def working(self, form: Form, design: Array) -> Float[Array, "draws m components"]:
        """The working response at the rows of a design."""
        flat = Draw(*(a.reshape(-1, *a.shape[2:]) for a in self.ridges))
        values = evaluate(flat, design).reshape(*self.ridges.sigma.shape, len(design))
        if self.table is not None:
            values += self.table.every(design, form.neighbours)
        return values.swapaxes(1, 2)

    def outputs(self, form: Form, working: Any, missed: Any = 0.0, xp: Any = jnp) -> Any:
        """From (..., component) to y's units. `missed` is what the components leave out."""
        values = form.transform.observed(working, xp) @ self.loadings + self.center + missed
        values = form.link.inverse(values, xp) if form.link else values
        return xp.clip(values, *form.limits) if form.limits else values
