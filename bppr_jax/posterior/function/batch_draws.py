"""Draws of many fits' f at a few points, for the check of convergence that ends a fit.

A draw has the right distribution at each point alone, but not jointly, which is all that the check
needs. The GPs are conditioned on the device, by one compiled function for a whole batch of fits.

Here a *run* is a sequence of consecutive draws that share a GP covariance, and so one Cholesky
factorisation. y is fitted as *components* (y itself, or the principal components of several
outputs), whose standardised values are *scores*. The *working response* is a score on the scale
where the noise is additive. *Codes* are rows of inputs, with categories as level indices, and the
*design* is their matrix of standardised numbers and dummies. A *slot* is a place for one ridge or
box in a draw's padded arrays.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.numerics.dense import invert_lower
from bppr_jax.model.padding import round_up
from bppr_jax.posterior.function.fitted import FittedFunction
from bppr_jax.posterior.function.gp import run_edges
from bppr_jax.posterior.function.terms import take_draws, trace_terms
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored

MAX_POINTS = 64
# A GP on more rows than these is evaluated by its sample paths instead.
MAX_ROWS = 1024
# Every run of draws is padded, or cut, to one of these lengths.
RUN_LENGTHS = (4, 16, 128)
# One call takes this many runs: the first figure for a few fits, and the second for a batch.
RUNS_FOR_A_FIT, RUNS_FOR_A_BATCH = 16, 256
# The least number of components that counts as a batch, and the number prepared at a time.
LEAST_BATCH, COMPONENTS_AT_A_TIME = 32, 64
# The most entries that the covariance matrices of one call may have.
MAX_ENTRIES = 2**22


class TrainingRows(NamedTuple):
    """What a GP is conditioned on."""

    kernel: Kernel
    x: Any
    sqrt_weights: Any
    targets: Any  # by draw


class Moments(NamedTuple):
    """The working response's distribution at each point, given each draw of each run."""

    mean: Any  # (runs, draws, points)
    sd: Any
    held_out: Any  # (runs, draws); see `Probe`


class Runs(NamedTuple):
    """Runs of draws that share a kernel and the rows' weights, along the leading axis."""

    ridges: Draw
    points: Any
    rows: TrainingRows | None


class Probe(NamedTuple):
    """A function's draws at a few points, and how well each draw predicts left-out rows."""

    scores: np.ndarray  # (draws, m, component)
    # (draws, component): the mean leave-one-out log density of a row, up to a constant. It is NaN
    # unless the component has a GP on few enough rows.
    held_out: np.ndarray


def probe(requests: Sequence[tuple[FittedFunction, np.ndarray]]) -> list[Probe]:
    """Return each function's draws at its codes."""
    components = [
        (request, component)
        for request, (function, _) in enumerate(requests)
        if all(gp is None or gp.num_rows <= MAX_ROWS for gp in function.gps)
        for component in range(len(function.ridges))
    ]
    designs = [function.inputs.design(codes) for function, codes in requests]
    runs_in_a_call = RUNS_FOR_A_BATCH if len(components) >= LEAST_BATCH else RUNS_FOR_A_FIT
    working, held_out = defaultdict(list), defaultdict(list)
    for start in range(0, len(components), COMPONENTS_AT_A_TIME):
        some = components[start : start + COMPONENTS_AT_A_TIME]
        padded = [_padded_runs(requests[i][0], component, designs[i]) for i, component in some]
        moments = _moments([runs for runs, _ in padded], runs_in_a_call)
        for (i, component), (_, is_draw), result in zip(some, padded, moments, strict=True):
            mean, sd = (array[is_draw][:, : len(designs[i])] for array in (result.mean, result.sd))
            working[i].append(mean + sd * _normals(component, len(mean))[:, : len(designs[i])])
            held_out[i].append(result.held_out[is_draw])

    def of_request(request: int) -> Probe:
        function, codes = requests[request]
        if request not in working:
            return Probe(function.draws(codes), np.full(function.index.shape, np.nan))
        values = np.stack(working[request], axis=-1)
        scores = function.transform.expected(values, function.sigma[:, None])
        return Probe(scores, np.stack(held_out[request], axis=-1))

    return list(map(of_request, range(len(requests))))


@functools.lru_cache(maxsize=8)
def _normals(component: int, num_draws: int) -> np.ndarray:
    """Return fixed standard normals for a component's draws at the points."""
    return np.random.default_rng(component).standard_normal((num_draws, MAX_POINTS))


def _padded_runs(function: FittedFunction, component: int, design: np.ndarray) -> tuple[Runs, Any]:
    """Return a component's draws in runs of one length, and which entries are not padding."""
    gp, index = function.gp(component)
    edges = run_edges(gp.covariance_of[index, None]) if gp else np.array([0, len(index)])
    usual = np.median(np.diff(edges))
    length = next((length for length in RUN_LENGTHS if length >= usual), RUN_LENGTHS[-1])
    starts = np.array(
        [start for ends in itertools.pairwise(edges.tolist()) for start in range(*ends, length)]
    )
    ends = np.append(starts[1:], len(index))[:, None]
    draws = starts[:, None] + np.arange(length)
    is_draw = draws < ends
    draws = np.minimum(draws, ends - 1)

    def for_every_run(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (len(starts), *array.shape))

    rows = None
    if gp:
        first = index[starts]
        rows = TrainingRows(
            kernel=Kernel(*(array[first] for array in gp.kernels)),
            x=for_every_run(gp.padded_design),
            sqrt_weights=gp.sqrt_weights[first],
            targets=gp.targets[index[draws]],
        )
    columns = gp.padded_design.shape[1] if gp else round_up(design.shape[1], 8, steps=2)
    points = for_every_run(pad_axis(pad_axis(design, 0, MAX_POINTS), 1, columns))
    return Runs(take_draws(function.ridges[component], draws), points, rows), is_draw


def _moments(parts: list[Runs], runs_in_a_call: int) -> list[Moments]:
    """Return each part's moments. Parts of one shape are computed together."""
    by_shape = defaultdict(list)
    for position, (ridges, *others) in enumerate(parts):
        shapes = [array.shape[1:] for array in jax.tree.leaves((ridges.sigma, others))]
        by_shape[ridges.inputs.shape[-1], ridges.knots.shape[-1], *shapes].append(position)
    moments: dict[int, Moments] = {}
    for positions in by_shape.values():
        ends = np.cumsum([len(parts[position].points) for position in positions])
        together = _in_calls([parts[position] for position in positions], ends, runs_in_a_call)
        by_part = map(Moments, *(np.split(array, ends) for array in together))
        moments |= dict(zip(positions, by_part, strict=False))
    return [moments[position] for position in range(len(parts))]


def _in_calls(parts: list[Runs], ends: np.ndarray, runs_in_a_call: int) -> Moments:
    """Join parts of one shape, whose runs end at `ends`, and compute them call by call."""
    if rows := parts[0].rows:
        runs_in_a_call = min(runs_in_a_call, max(MAX_ENTRIES // rows.x.shape[1] ** 2, 1))
    used_slots = max(part.ridges.size.shape[2] for part in parts)
    padded_count = math.ceil(ends[-1] / runs_in_a_call) * runs_in_a_call

    def join(*arrays: np.ndarray, slots: int = 0) -> np.ndarray:
        shape = [padded_count, *arrays[0].shape[1:]]
        if slots and len(shape) > 2:
            shape[2] = slots
        joined = np.zeros(shape, arrays[0].dtype)
        for array, end in zip(arrays, ends, strict=True):
            joined[end - len(array) :][tuple(map(slice, array.shape))] = array
        return joined

    join_ridges = functools.partial(join, slots=round_up(used_slots, 16, steps=1))
    runs = Runs(
        ridges=jax.tree.map(join_ridges, *(part.ridges for part in parts)),
        points=join(*(part.points for part in parts)),
        rows=jax.tree.map(join, *(part.rows for part in parts)),
    )

    def call(first: int) -> Moments:
        some = jax.tree.map(lambda array: array[first : first + runs_in_a_call], runs)
        return jax.device_get(conditional_moments(some, np.int32(used_slots)))

    with one_blas_thread():
        by_call = in_threads(call, range(0, padded_count, runs_in_a_call))
    return Moments(*map(np.concatenate, zip(*by_call, strict=True)))


@stored
def conditional_moments(runs: Runs, num_slots: Array) -> Moments:
    """Condition the GP of each run, and return the moments of all its draws."""

    def of_run(ridges: Draw, points: Array, rows: TrainingRows | None) -> Moments:
        if rows is None:
            mean = trace_terms(ridges, points, num_slots)
            return Moments(mean, jnp.zeros_like(mean), jnp.full(len(mean), jnp.nan))
        terms = trace_terms(ridges, jnp.vstack([points, rows.x]), num_slots)
        mean, fitted = jnp.split(terms, [len(points)], axis=1)
        cholesky = ExactSolver.factorise(rows.kernel, rows.x, rows.sqrt_weights).cholesky
        whitening, sigma = invert_lower(cholesky) * rows.sqrt_weights, ridges.sigma[:, None]
        covariances = whitening @ rows.kernel(rows.x, points)
        residuals = (rows.targets - fitted) @ whitening.T
        variance = rows.kernel.prior_variances(points) - jnp.sum(covariances**2, axis=0)

        # Equation 5.12 of Rasmussen and Williams (2006).
        precisions = jnp.sum(whitening**2, axis=0) / sigma**2
        densities = (jnp.log(precisions) - (residuals @ whitening / sigma**2) ** 2 / precisions) / 2
        held_out = jnp.mean(densities, axis=1, where=rows.sqrt_weights > 0)
        sd = sigma * jnp.sqrt(jnp.maximum(variance, 0))
        return Moments(mean + residuals @ covariances, sd, held_out)

    def in_turn(*fields: Any) -> Moments:
        # Without the barrier XLA slices inside the kernel's loop, and then does not vectorise it.
        return lax.map(lambda run: of_run(*lax.optimization_barrier(run)), fields)

    # On a CPU, one run's matrices stay in the cache.
    return lax.platform_dependent(*runs, cpu=in_turn, default=jax.vmap(of_run))
