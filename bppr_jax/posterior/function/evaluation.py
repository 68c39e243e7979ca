"""Evaluating expansions at host arrays: in NumPy for little work, and compiled for much.

The choice depends only on the size of the call, so that the same call gives the same digits.

A *part* is an `Expansion`, which holds linear combinations of one set of basis functions, or a
`ConditionalGP`, which gives a GP's means and variances. Either is called on rows of the *design*,
the matrix of standardised inputs and dummies. A *term* is a ridge or a box.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.draw import pad_axis
from bppr_jax.model.padding import round_up
from bppr_jax.posterior.function.expansions import ConditionalGP, Evaluate, Expansion, Functions
from bppr_jax.posterior.function.gp_bases import FourierBasis, KernelBasis, LocalBasis
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored
from bppr_jax.run.host.settings import double_precision

Part = Expansion | ConditionalGP

# A call is compiled from this many rows on, or from this many values of basis functions. NumPy
# computes those in about the time that compiling takes.
COMPILED_ROWS = 4096
COMPILED_VALUES = 20_000_000
# This many values stay in a CPU's cache from one pass over them to the next.
CACHED_VALUES = 2**15
# A compiled function takes one of these (batches, rows in a batch), since few shapes mean few
# compilations. A batch stays in a CPU's cache, while a GPU needs many rows to be kept busy.
CPU_SHAPES = ((1, 64), (16, 64), (64, 64))
GPU_SHAPES = ((1, 64), (1, 1024), (1, 16_384))
# It also takes a fixed number of a basis's kernels, sets of Fourier features or terms.
BLOCK_LENGTHS = {KernelBasis: 1, LocalBasis: 1, FourierBasis: 1}
TERMS_IN_A_BLOCK = 64
# Within a trace, a basis of up to this many functions is evaluated in one piece.
MAX_TRACED_SIZE = 1024


def basis_size(functions: Sequence[Functions]) -> int:
    """Return the number of basis functions that are evaluated for one row."""
    return sum(part.coefficients.shape[1] for each in functions for part in each.expansions)


def choose_evaluator(num_rows: int, size: int) -> Evaluate:
    """Return the quicker way to evaluate `size` basis functions at so many rows."""
    if num_rows >= COMPILED_ROWS or num_rows * size >= COMPILED_VALUES:
        return CompiledEvaluator()
    return evaluate_in_numpy


def evaluate_functions(functions: Sequence[Functions], design: np.ndarray) -> np.ndarray:
    """Return the values of all the functions, (functions, m), using every core for much work."""
    evaluate = choose_evaluator(len(design), basis_size(functions))
    threaded = isinstance(evaluate, CompiledEvaluator)
    return _stack(functions, len(design), lambda each: each(design, np, evaluate), threaded)


def evaluate_slopes(
    functions: Sequence[Functions], design: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the functions' derivatives at each design row, along that row's direction."""
    evaluate = functools.partial(CompiledEvaluator(), directions=directions)

    def slopes(each: Functions) -> np.ndarray:
        return each._replace(intercepts=0 * each.intercepts)(design, np, evaluate)

    return _stack(functions, len(design), slopes, threaded=True)


def _stack(functions: Sequence[Functions], num_rows: int, compute: Any, threaded: bool) -> Any:
    """Return `compute` of each group of functions, stacked as (functions, rows)."""
    ends = np.cumsum([0] + [len(each.intercepts) for each in functions])
    values = np.empty((ends[-1], num_rows))

    def fill(position: int) -> None:
        # The caller checks for overflow, and names the row.
        with np.errstate(over="ignore", invalid="ignore"):
            values[ends[position] : ends[position + 1]] = compute(functions[position])

    if threaded:
        with one_blas_thread():
            in_threads(fill, range(len(functions)))
    else:
        with blas_threads_for(num_rows * basis_size(functions)):
            for position in range(len(functions)):
                fill(position)
    return values


def evaluate_in_numpy(part: Part, design: np.ndarray) -> np.ndarray:
    """Compute `part(design, np)`, a few rows at a time."""
    size = part.coefficients.shape[1]
    height = max(CACHED_VALUES // size, 16)
    values = _zeros(part, len(design))
    with blas_threads_for(len(design) * size):
        for start in range(0, len(design), height):
            values[..., start : start + height] = part(design[start : start + height], np)
    return values


def blas_threads_for(num_values: int) -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread, unless the work is too little to be worth the trouble of asking.

    Our products are small, so BLAS's threads would only wait for each other.
    """
    return one_blas_thread() if num_values > CACHED_VALUES else contextlib.nullcontext()


class CompiledEvaluator:
    """An evaluator of `part(design, jnp)` on the default device, which caches the parts there."""

    def __init__(self) -> None:
        # The key is a part's id. The part is kept too, so that its id cannot be reused.
        self._blocks: dict[int, tuple[Part, list[Part]]] = {}

    def __call__(
        self, part: Part, design: np.ndarray, directions: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the part's values or, given a direction for each row, its derivatives."""
        rows = design[None] if directions is None else np.stack([design, directions])
        values = _zeros(part, len(design))
        with double_precision():
            if id(part) not in self._blocks:
                blocks = [pad_functions(block, _usual_count(part)) for block in split_basis(part)]
                self._blocks[id(part)] = part, jax.device_put(blocks)
            _, blocks = self._blocks[id(part)]
            if not isinstance(part.basis, LocalBasis):
                _add_blocks(values, blocks, rows)
                return values
            # Most rows lie outside the window of any one local GP.
            for block, window in zip(blocks, part.basis.windows(design, np), strict=True):
                inside = np.flatnonzero(window)
                local = _zeros(part, len(inside))
                _add_blocks(local, [block], rows[:, inside])
                values[:, inside] += local
        return values


def evaluate_traced(part: Part, design: Array) -> Array:
    """Compute `part(design, jnp)` within a JAX trace.

    A large basis is taken block by block, so that a gradient needs the memory of only one block.
    """
    if part.coefficients.shape[1] <= MAX_TRACED_SIZE:
        return part(design, jnp)
    blocks = jax.tree.map(lambda *arrays: np.stack(arrays), *split_basis(part))
    of_block = jax.checkpoint(lambda block, design: block(design, jnp))

    def add(total: Array, block: Part) -> tuple[Array, None]:
        return total + of_block(block, design), None

    return lax.scan(add, jnp.asarray(_zeros(part, len(design))), blocks)[0]


def split_basis(part: Part) -> Iterator[Part]:
    """Yield parts of one shape that add up to this one, each with a block of its basis."""
    length = len(jax.tree.leaves(part.basis)[0])
    step = BLOCK_LENGTHS.get(type(part.basis), TERMS_IN_A_BLOCK)
    columns = step * part.coefficients.shape[1] // length
    for number, start in enumerate(range(0, length, step)):
        span = slice(start, start + step)
        basis = jax.tree.map(lambda array, span=span: pad_axis(array[span], 0, step), part.basis)
        coefficients = part.coefficients[:, number * columns : (number + 1) * columns]
        coefficients = pad_axis(coefficients, 1, columns)
        if isinstance(part, ConditionalGP):
            by_kernel = part.inverse_cholesky[span], part.variance_scales[:, span]
            yield ConditionalGP(basis, coefficients, *by_kernel)
        else:
            yield Expansion(basis, coefficients)


def _zeros(part: Part, num_rows: int) -> np.ndarray:
    """Return zeros in the shape of a part's values at `num_rows` rows."""
    moments = (2,) if isinstance(part, ConditionalGP) else ()
    return np.zeros((*moments, len(part.coefficients), num_rows))


def _add_blocks(values: np.ndarray, blocks: list[Part], rows: np.ndarray) -> None:
    """Add the blocks' values at `rows` to `values`. The sums are formed on the device."""
    num_functions, num_rows = values.shape[-2:]
    shapes = CPU_SHAPES if blocks[0].coefficients.device.platform == "cpu" else GPU_SHAPES
    start = 0
    while start < num_rows:
        remaining = num_rows - start
        shape = next((shape for shape in shapes if remaining <= 3 * math.prod(shape)), shapes[-1])
        height = math.prod(shape)
        padded = pad_axis(rows[:, start : start + height], 1, height)
        batches = jax.device_put(padded.reshape(len(rows), *shape, -1))
        total = np.zeros((shape[0], *_zeros(blocks[0], shape[1]).shape))
        for block in blocks:
            total = add_block(total, block, batches)
        total = np.moveaxis(np.asarray(total), 0, -2)[..., :num_functions, :, :]
        count = min(remaining, height)
        values[..., start : start + count] += total.reshape(*values.shape[:-1], -1)[..., :count]
        start += height


def _usual_count(part: Part) -> int:
    """Round the number of a part's functions up, so that few shapes are compiled."""
    count = len(part.coefficients)
    return 1 if count == 1 else round_up(count, 8, steps=1 if count <= 32 else 2)


def pad_functions(part: Any, count: int) -> Any:
    """Add functions that are zero, up to `count`."""
    part = part._replace(coefficients=pad_axis(part.coefficients, 0, count))
    if isinstance(part, ConditionalGP):
        return part._replace(variance_scales=pad_axis(part.variance_scales, 0, count))
    return part


def pad_terms(part: Expansion) -> Expansion:
    """Add terms that are zero to a basis of ridges or boxes, up to one of a few sizes."""
    if type(part.basis) in BLOCK_LENGTHS:
        return part
    size = round_up(part.coefficients.shape[1], 32, steps=1)
    basis = jax.tree.map(lambda array: pad_axis(array, 0, size), part.basis)
    return Expansion(basis, pad_axis(part.coefficients, 1, size))


@stored
def add_block(total: Array, part: Part, batches: Array) -> Array:
    """Add a part's values at `batches[0]` or, if there is a `batches[1]`, its slopes along that."""

    def values(design: Array) -> Array:
        return part(design, jnp)

    if len(batches) == 1:
        return total + lax.map(values, batches[0])
    return total + jax.jvp(functools.partial(lax.map, values), (batches[0],), (batches[1],))[1]
