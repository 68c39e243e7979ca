"""Draws of many fits' f at a few points, each right at every point alone but not jointly.

That is all that a check of convergence needs, and it takes one program for a whole batch.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import forward
from bppr_jax.model.problem import round_up
from bppr_jax.posterior.function.background import run_edges
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.ridges import evaluate
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored

MAX_POINTS = 64
# A background on more rows than these is drawn as it is for prediction.
MAX_ROWS = 1024
# The draws in a stretch, and the stretches in a call for a few fits and for a batch.
LENGTHS, FEW, MANY = (8, 16, 128), 16, 256
# So many components make a batch, and so many are prepared at a time.
LEAST_BATCH, AT_A_TIME = 32, 64
# The most entries that the matrices of one call may have.
MAX_ENTRIES = 2**22


class Rows(NamedTuple):
    """What a background is conditioned on."""

    kernel: Kernel
    x: Any
    root: Any
    targets: Any  # by draw


class Stretches(NamedTuple):
    """Leading axis: stretches of draws that share a kernel and the rows' weights."""

    ridges: Draw
    points: Any
    rows: Rows | None


def pointwise_draws(requests: Sequence[tuple[FittedFunction, np.ndarray]]) -> list[np.ndarray]:
    """(draws, m, component) for each function, at its own codes."""
    parts = [
        (place, component)
        for place, (function, _) in enumerate(requests)
        if function.background_rows <= MAX_ROWS
        for component in range(len(function.ridges))
    ]
    designs = [function.inputs.design(codes) for function, codes in requests]
    width, found = MANY if len(parts) >= LEAST_BATCH else FEW, defaultdict(list)
    for start in range(0, len(parts), AT_A_TIME):
        some = parts[start : start + AT_A_TIME]
        cut = [_cut(requests[place][0], component, designs[place]) for place, component in some]
        moments = _moments([stretches for stretches, _ in cut], width)
        for (place, component), (_, real), (mean, sd) in zip(some, cut, moments, strict=True):
            own = np.s_[:, : len(designs[place])]
            normal = np.random.default_rng(component).standard_normal((real.sum(), MAX_POINTS))
            found[place].append(mean[real][own] + sd[real][own] * normal[own])
    return [
        function.transform.expected(np.stack(found[place], axis=-1), function.sigma[:, None])
        if place in found
        else function.draws(codes)
        for place, (function, codes) in enumerate(requests)
    ]


def _cut(function: FittedFunction, component: int, design: np.ndarray) -> tuple[Stretches, Any]:
    """With which places of the stretches are no padding."""
    ridges, (background, index) = function.ridges[component], function.background(component)
    edges = np.array([0, len(index)])
    if background:
        edges = run_edges(np.column_stack([*background.kernels, background.roots])[index])
    length = next((each for each in LENGTHS if each >= np.median(np.diff(edges))), LENGTHS[-1])
    starts = np.concatenate(list(map(np.arange, edges[:-1], edges[1:], [length] * len(edges))))
    draws, ends = starts[:, None] + np.arange(length), np.append(starts[1:], len(index))[:, None]
    real, draws = draws < ends, np.minimum(draws, ends - 1)

    def for_each(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (len(starts), *array.shape))

    rows, columns = None, round_up(design.shape[1], 8, steps=2)
    if background:
        first, x = index[starts], background.problem.x.T
        kernel = Kernel(*(array[first] for array in background.kernels))
        rows = Rows(kernel, for_each(x), background.roots[first], background.targets[index[draws]])
    points = for_each(pad_axis(pad_axis(design, 0, MAX_POINTS), 1, columns))
    return Stretches(Draw(*(array[draws] for array in ridges)), points, rows), real


def _moments(parts: list[Stretches], width: int) -> list[Any]:
    """Each part's means and sds. Those of one shape go through the program together."""
    groups = defaultdict(list)
    found: dict[int, np.ndarray] = {}
    for place, (ridges, *others) in enumerate(parts):
        shapes = [array.shape[1:] for array in jax.tree.leaves((ridges.sigma, others))]
        groups[ridges.inputs.shape[-1], ridges.knots.shape[-1], *shapes].append(place)
    for places in groups.values():
        ends = np.cumsum([len(parts[place].points) for place in places])
        whole = _in_calls([parts[place] for place in places], ends, width)
        found |= dict(zip(places, np.split(whole, ends, axis=1), strict=False))
    return [found[place] for place in range(len(parts))]


def _in_calls(parts: list[Stretches], ends: np.ndarray, width: int) -> np.ndarray:
    if rows := parts[0].rows:
        width = min(width, max(MAX_ENTRIES // rows.root.shape[1] ** 2, 1))
    used, total = max(part.ridges.size.shape[2] for part in parts), -(-ends[-1] // width) * width

    def joined(*arrays: np.ndarray, slots: int = 0) -> np.ndarray:
        shape = [total, *arrays[0].shape[1:]]
        if slots and len(shape) > 2:
            shape[2] = slots
        whole = np.zeros(shape, arrays[0].dtype)
        for array, end in zip(arrays, ends, strict=True):
            whole[end - len(array) :][tuple(map(slice, array.shape))] = array
        return whole

    slots = round_up(used, 16, steps=1)
    ridges = jax.tree.map(lambda *arrays: joined(*arrays, slots=slots), *(p[0] for p in parts))
    whole = Stretches(ridges, *jax.tree.map(joined, *(part[1:] for part in parts)))

    def call(first: int) -> np.ndarray:
        some = jax.tree.map(lambda array: array[first : first + width], whole)
        return np.asarray(_mean_and_sd(some, np.int32(used)))

    with one_blas_thread():
        return np.concatenate(in_threads(call, range(0, total, width)), axis=1)


@stored
def _mean_and_sd(stretches: Stretches, num_slots: Array) -> Array:
    def one(ridges: Draw, points: Array, rows: Rows | None) -> Array:
        both = points if rows is None else jnp.vstack([points, rows.x])
        mean, on_rows = jnp.split(evaluate(ridges, both, num_slots), [len(points)], axis=1)
        if rows is None:
            return jnp.stack([mean, jnp.zeros_like(mean)])
        lower = Exact.of(rows.kernel, rows.x, rows.root).lower
        sides = jnp.hstack([rows.kernel(rows.x, points), (rows.targets - on_rows).T])
        reach, left = jnp.split(forward(lower, sides * rows.root[:, None]), [len(points)], axis=1)
        variance = jnp.sum(rows.kernel.variances) - jnp.sum(reach**2, axis=0)
        mean += left.T @ reach
        return jnp.stack([mean, ridges.sigma[:, None] * jnp.sqrt(jnp.maximum(variance, 0))])

    def in_turn(*each: Any) -> Array:
        # Without the barrier XLA slices inside the kernel's loop, and then does not vectorise it.
        return lax.map(lambda own: one(*lax.optimization_barrier(own)), each)

    # One stretch's matrices stay in a CPU's cache.
    return lax.platform_dependent(*stretches, cpu=in_turn, default=jax.vmap(one)).swapaxes(0, 1)
