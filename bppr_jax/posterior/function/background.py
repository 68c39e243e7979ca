"""A component's draws of the background, in stretches that share a kernel and rows' weights.

The random numbers follow from the seed and the draw's place in its chain, so a file needs to keep
only the kernels.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import Background
from bppr_jax.model.gp.spectrum import draw_cosines
from bppr_jax.model.problem import round_up
from bppr_jax.posterior.function.anchors import Anchors
from bppr_jax.posterior.function.blocks import row_blocks, values_or_slopes
from bppr_jax.posterior.function.patches import Windows, cover
from bppr_jax.posterior.function.paths import Paths, Table, evaluate_paths, prior_values
from bppr_jax.posterior.function.ridges import evaluate_in_blocks
from bppr_jax.run.host.cores import in_threads, one_blas_thread
from bppr_jax.run.host.programs import stored

HEIGHTS = (64, 512)

_prior_block = stored(prior_values)


@functools.partial(stored, static=1)
def _evaluate_block(neighbours: int, paths: Paths, block: Array) -> Array:
    return values_or_slopes(evaluate_paths)(paths, block, neighbours)


@stored
def _solve(kernel: Kernel, x: Array, root: Array, vectors: Array) -> Array:
    return Exact.of(kernel, x, root).solve(vectors)


@functools.partial(stored, static=1)
def _precision_products(
    process: Background, kernel: Kernel, x: Array, root: Array, vectors: Array
) -> tuple[Array, Array]:
    """vectors @ W'W, and the diagonal of W'W."""
    solver = process.solver(kernel, x, root)
    squared = jax.tree.map(lambda a: a**2 if a.dtype.kind == "f" else a, solver.whitening())
    return solver.solve(vectors), squared.transposed(1.0 * (root[None] > 0))[0]


@dataclass(frozen=True, eq=False)
class BackgroundDraws:
    """The leading axis of `ridges` and the next three counts through all the chains' draws."""

    process: Background
    problem: Any  # a `Problem` of host arrays
    places: np.ndarray  # of the training rows among the problem's
    ridges: Draw
    kernels: Kernel  # a draw without a background has no variances
    roots: np.ndarray  # of the rows' weights
    targets: np.ndarray  # the working response, which may be latent
    num_chains: int
    seed: int
    component: int

    @property
    def present(self) -> np.ndarray:
        return np.asarray(self.kernels.variances).any(axis=1)

    @property
    def neighbours(self) -> int:
        exact = len(self.problem.y) <= self.process.exact_prediction_rows
        return 0 if exact else self.process.prediction_neighbours

    @functools.cached_property
    def patches(self) -> tuple[np.ndarray, Windows] | None:
        size, rows = self.process.exact_prediction_rows, int(self.problem.num_rows)
        if self.neighbours or rows <= size:
            return None
        rates = np.asarray(self.kernels.rates)[self.present].mean(axis=0)
        return cover(self.problem.x.T[:rows], rates, size)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The first draw of each kernel, and the count of draws."""
        chains = np.arange(len(self.roots)) // (len(self.roots) // self.num_chains)
        return run_edges(np.column_stack([chains, *self.kernels]))

    @functools.cached_property
    def paths(self) -> dict[int, Paths]:
        """By the first draw of each kernel that is present."""
        spans = [span for span in _spans(self.starts) if self.present[span.start]]
        condition = functools.partial(self._condition, self.left_by_ridges())
        with one_blas_thread():
            return dict(zip((s.start for s in spans), in_threads(condition, spans), strict=True))

    def owners(self, index: np.ndarray) -> np.ndarray:
        """The first draw of each one's kernel."""
        return self.starts[np.searchsorted(self.starts, index, side="right") - 1]

    def left_by_ridges(self) -> np.ndarray:
        """(draws, n), in the problem's order of rows."""
        values = evaluate_in_blocks(self.ridges, self.problem.x.T)
        return np.subtract(self.targets, values, out=values)

    def add_to(self, values: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
        """Add the draws at `index` to `values` (draws, m), for any rows that `row_blocks` takes."""
        owners, all_paths = self.owners(index), self.paths
        design, width = rows[0] if rows.ndim > 2 else rows, len(self.problem.x)
        every = row_blocks(rows, HEIGHTS, width)

        def add(first: int) -> None:
            own = np.flatnonzero(owners == first)
            for paths, reached in all_paths[first].parts(design):
                whole = len(reached) == len(design)
                if not (
                    blocks := every if whole else row_blocks(rows[..., reached, :], HEIGHTS, width)
                ):
                    continue
                paths = paths.take(index[own] - first)
                paths = paths._replace(prior=_padded(paths.prior), misfit=_padded(paths.misfit))
                paths = jax.device_put(paths) if blocks[1:] else paths
                for span, block in blocks:
                    found = np.asarray(_evaluate_block(self.neighbours, paths, block))
                    at = (own, span) if whole else np.ix_(own, reached[span])
                    values[at] += found[: len(own), : span.stop - span.start]

        with one_blas_thread():
            in_threads(add, all_paths.keys() & set(owners.tolist()))

    def held_out(self) -> np.ndarray:
        """(2, draws, n): each training row's f given the others, and its sd over σ."""
        left, back = self.left_by_ridges(), self.places
        found = np.empty((2, len(left), len(back)))

        def fill(draws: slice) -> None:
            pulls, precisions = self._products(draws.start, _padded(left[draws]))
            errors = pulls[: len(left[draws]), back] / precisions[back]
            variances = 1 / precisions[back] - self.roots[draws.start, back] ** -2
            found[0, draws] = self.targets[draws, back] - errors
            found[1, draws] = np.sqrt(np.maximum(variances, 0))

        with one_blas_thread():
            in_threads(
                fill, [part for span in _spans(self.starts) for part in self._stretches(span)]
            )
        return found

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """For each draw, the typical sd of a row given all the others, over σ."""

        def one(end: int) -> float:
            precisions = self._products(end - 1, _padded(self.problem.target[None]))[1]
            return (np.sum(precisions) / self.problem.num_rows) ** -0.5

        with one_blas_thread():
            return np.repeat(in_threads(one, self.starts[1:]), np.diff(self.starts))

    def _kernel(self, draw: int) -> Kernel:
        return Kernel(*(array[draw] for array in self.kernels))

    def _stretches(self, span: slice) -> list[slice]:
        """The parts of a kernel's draws that also share their rows' weights."""
        return _spans(span.start + run_edges(self.roots[span]))

    def _products(self, draw: int, vectors: np.ndarray) -> Any:
        arguments = self._kernel(draw), self.problem.x.T, self.roots[draw], vectors
        return jax.device_get(_precision_products(self.process, *arguments))

    def _anchors(self, draw: int) -> Anchors | None:
        """For a long table, if they leave less error under this draw's kernel than patches do."""
        if self.patches is None:
            return None
        kernel, x, own = self._kernel(draw), self.problem.x.T, self.patches[0][0]
        anchors, root = Anchors.of(kernel, x, len(own) // 4), self.roots[draw]
        # At its own rows, a patch leaves 1 less the diagonal of the inverse of I + ρK.
        probes = np.sign(_Stream(0, ()).normal(16, len(own))) / root[own]
        error = 1 - np.mean(probes * np.asarray(_solve(kernel, x[own], root[own], probes)))
        return anchors if anchors.error(root) < error else None

    def _condition(self, left: np.ndarray, span: slice) -> Paths:
        kernel, x, features = self._kernel(span.start), self.problem.x.T, self.process.features
        chain, place = divmod(span.start, len(left) // self.num_chains)
        stream = _Stream(self.seed, (self.component, chain, 1, *[place] * (place > 0)))
        cosines = draw_cosines(kernel, stream.uniform(x.shape[1]), stream.uniform(features))
        sigma = np.asarray(self.ridges.sigma)[span, None]
        normal = sigma * stream.normal(len(sigma), features + len(x))
        prior, roots = normal[:, :features].copy(), self.roots[span]
        for rows, block in row_blocks(x, HEIGHTS, x.shape[1]):
            values = np.asarray(_prior_block(cosines, _padded(prior), block))
            left[span, rows] -= values[: len(prior), : rows.stop - rows.start]
        left[span] -= normal[:, features:] / np.where(roots > 0, roots, 1.0)
        if self.neighbours:
            return Paths(kernel, cosines, x, self.problem.root, prior, left[span])
        if anchors := self._anchors(span.start):
            # As one patch whose window is 1 everywhere.
            size, whole = self.process.exact_prediction_rows, np.zeros((1, 0, x.shape[1]))
            parts = [anchors.solve(self.roots[s.start], left[s]) for s in self._stretches(span)]
            misfit, window = pad_axis(np.vstack(parts), 1, size), Windows(whole, whole[..., 0])
            return Paths(kernel, cosines, x[:size], self.problem.root[:size], prior, misfit, window)
        patches, windows = self.patches or (np.arange(len(x))[None], None)
        misfit = np.empty((len(prior), *patches.shape))
        for draws, (patch, own) in itertools.product(self._stretches(span), enumerate(patches)):
            root, vectors = self.roots[draws.start, own], left[draws, own]
            solved = np.asarray(_solve(kernel, x[own], root, _padded(vectors)))[: len(vectors)]
            misfit[draws.start - span.start : draws.stop - span.start, patch] = solved
        x, root = x[patches.ravel()], self.problem.root[patches.ravel()]
        return Paths(kernel, cosines, x, root, prior, misfit.reshape(len(prior), -1), windows)


def tabulate(backgrounds: Sequence[BackgroundDraws | None], index: np.ndarray) -> Table:
    """For components of which some have a background."""
    kernel, place = np.zeros((2, len(index), len(backgrounds)), np.int32)
    found: list[Paths] = []
    for component, background in enumerate(backgrounds):
        if background:
            owners = background.owners(index)
            for first in sorted(background.paths.keys() & set(owners.tolist())):
                own = np.flatnonzero(owners == first)
                found.append(background.paths[first].take(index[own] - first))
                kernel[own, component], place[own, component] = len(found), np.arange(len(own))
    found.insert(0, jax.tree.map(np.zeros_like, found[0]))
    return Table(jax.tree.map(_stacked, *found), kernel, place)


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Filled up with zeros to one shape."""
    shape = np.max([np.shape(each) for each in arrays], axis=0).astype(int)
    whole = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for place, each in enumerate(arrays):
        whole[place, ...][tuple(map(slice, np.shape(each)))] = each
    return whole


class _Stream:
    """Random numbers from PCG64's raw bits, which NumPy promises never to change."""

    def __init__(self, seed: int, key: tuple[int, ...]) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))

    def uniform(self, *shape: int) -> np.ndarray:
        return ((self._bits.random_raw(shape) >> 12) + 0.5) * 2.0**-52

    def normal(self, *shape: int) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(self.uniform(*shape))


def run_edges(rows: np.ndarray) -> np.ndarray:
    """Where each run of equal rows begins, and where the last ends."""
    return np.flatnonzero(np.r_[True, np.any(rows[1:] != rows[:-1], axis=1), True])


def _spans(edges: np.ndarray) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))


def _padded(draws: np.ndarray) -> np.ndarray:
    return pad_axis(draws, 0, round_up(len(draws), 16 if len(draws) <= 16 else 64, steps=2))
