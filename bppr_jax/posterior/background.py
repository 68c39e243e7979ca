"""Draws of the background, each one function: a prior draw, corrected to fit the training rows.

This is the pathwise conditioning of Wilson and others (2020). The random numbers follow from the
seed and the draw's place in its chain, so a file needs to keep only each chain's kernel.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.host.cores import in_threads, one_blas_thread
from bppr_jax.model.background.kernel import Kernel
from bppr_jax.model.background.neighbours import nearest
from bppr_jax.model.background.spectrum import Cosines, draw_cosines
from bppr_jax.model.draw import Draw, pad_axis
from bppr_jax.model.numerics.dense import backward, cholesky, forward
from bppr_jax.model.problem import round_up
from bppr_jax.model.residuals import Background
from bppr_jax.model.tabulate import row_order
from bppr_jax.posterior.evaluate import evaluate_in_blocks


class Paths(NamedTuple):
    """Draws of one chain's background."""

    kernel: Kernel
    cosines: Cosines
    x: Float[Array, "n p"]
    root: Float[Array, " n"]  # of the rows' weights
    prior: Float[Any, "draws features"]  # the weights of the cosines
    # What each prior draw leaves of the training rows; times (I + ρK)⁻¹ unless by neighbours.
    misfit: Float[Any, "draws n"]

    def take(self, index: Any) -> "Paths":
        return self._replace(prior=self.prior[index], misfit=self.misfit[index])


def evaluate_paths(paths: Paths, design: Array, neighbours: int) -> Float[Array, "draws m"]:
    """Pure JAX, in float64, and differentiable. With no `neighbours` it is exact."""
    kernel = paths.kernel
    prior = _prior_values(paths.cosines, paths.prior, design)
    if not neighbours:
        return prior + paths.misfit @ kernel(paths.x, design)

    def correction(point: Array) -> Array:
        distances = lax.stop_gradient(kernel.distances(point[None], paths.x)[0])
        index = nearest(jnp.where(paths.root > 0, distances, jnp.inf), neighbours)
        near, root = paths.x[index], paths.root[index]
        weights = _solve(kernel, near, root, kernel(near, point[None]))
        return paths.misfit[:, index] @ weights[:, 0]

    return prior + lax.map(correction, design).T


def _prior_values(cosines: Cosines, weights: Array, design: Array) -> Array:
    waves = jnp.cos(cosines.frequencies @ design.T + cosines.phases[:, None])
    return (weights * cosines.amplitudes) @ waves


def _solve(kernel: Kernel, x: Array, root: Array, columns: Array) -> Array:
    lower = cholesky(kernel.covariance(x, root))
    return root[:, None] * backward(lower, forward(lower, columns * root[:, None]))


@functools.partial(jax.jit, static_argnums=0)
def _precision_products(
    residual: Background, kernel: Kernel, x: Array, root: Array, vectors: Array
) -> tuple[Array, Array]:
    """vectors @ W'W, and the diagonal of W'W."""
    whitening = residual.whitening(kernel, x, root)
    squared = jax.tree.map(lambda a: a**2 if a.dtype.kind == "f" else a, whitening)
    whitened = lax.map(lambda vector: whitening(vector[None])[0], vectors)
    return whitening.transposed(whitened), squared.transposed(1.0 * (root[None] > 0))[0]


_evaluate_block = jax.jit(evaluate_paths, static_argnums=2)
_prior_block, _solve_all = jax.jit(_prior_values), jax.jit(_solve)


@dataclass(frozen=True, eq=False)
class Conditioning:
    """One component's training rows, ridges and kernels, and the paths that follow from them."""

    residual: Background
    problem: Any  # a `Problem` of host arrays
    kernels: Sequence[Kernel]  # of each chain
    ridges: Draw
    seed: int
    component: int
    roots: np.ndarray | None = None  # (draws, n), if the rows' weights are sampled

    @property
    def num_draws(self) -> int:
        return len(self.ridges.sigma) // len(self.kernels)

    @property
    def kept(self) -> np.ndarray:
        """Whether each chain has a background."""
        return np.array([kernel.variances.any() for kernel in self.kernels])

    @property
    def neighbours(self) -> int:
        exact = len(self.problem.y) <= self.residual.exact_prediction_rows
        return 0 if exact else self.residual.prediction_neighbours

    @functools.cached_property
    def paths(self) -> dict[int, Paths]:
        """By chain, for those that have a background."""
        chains = np.flatnonzero(self.kept).tolist()
        with one_blas_thread():
            return dict(zip(chains, in_threads(self._condition, chains), strict=True))

    def stretches(self, chain: int) -> list[tuple[slice, np.ndarray]]:
        """The runs of a chain's draws that share their rows' weights, with the roots of those."""
        if self.roots is None:
            return [(slice(0, self.num_draws), self.problem.root)]
        roots = self.roots[chain * self.num_draws : (chain + 1) * self.num_draws]
        starts = np.flatnonzero(np.r_[True, np.any(roots[1:] != roots[:-1], axis=1)]).tolist()
        return [(slice(a, b), roots[a]) for a, b in itertools.pairwise([*starts, len(roots)])]

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """For each chain, the typical sd of a row given all the others, over σ."""

        def one(chain: int) -> float:
            arguments = self.problem.x.T, self.stretches(chain)[-1][1], self.problem.target[None]
            precisions = _precision_products(self.residual, self.kernels[chain], *arguments)[1]
            return (np.sum(np.asarray(precisions)) / self.problem.num_rows) ** -0.5

        with one_blas_thread():
            return np.array(in_threads(one, range(len(self.kernels))))

    def held_out(self) -> np.ndarray:
        """(2, draws, n): each row's error when predicted from the others, and the sd of f there.

        The sd is over σ. The rows have no padding, and are in the user's order.
        """
        back = np.argsort(row_order(int(self.problem.num_rows)))

        def one(chain: int) -> np.ndarray:
            left, found = self.left_by_ridges(chain), np.empty((2, self.num_draws, len(back)))
            for draws, root in self.stretches(chain):
                arguments = self.kernels[chain], self.problem.x.T, root, _padded_draws(left[draws])
                pulls, precisions = jax.device_get(_precision_products(self.residual, *arguments))
                found[0, draws] = pulls[: len(left[draws]), back] / precisions[back]
                found[1, draws] = np.sqrt(np.maximum(1 / precisions[back] - root[back] ** -2, 0))
            return found

        with one_blas_thread():
            return np.concatenate(in_threads(one, range(len(self.kernels))), axis=1)

    def left_by_ridges(self, chain: int) -> np.ndarray:
        """(draws, n), in the problem's order of rows."""
        own = slice(chain * self.num_draws, (chain + 1) * self.num_draws)
        values = evaluate_in_blocks(Draw(*(array[own] for array in self.ridges)), self.problem.x.T)
        return np.subtract(self.problem.target, values, out=values)

    def _condition(self, chain: int) -> Paths:
        kernel, x = self.kernels[chain], self.problem.x.T
        features, count = self.residual.features, self.num_draws
        stream = _Stream(self.seed, self.component, chain)
        cosines = draw_cosines(kernel, stream.uniform(x.shape[1]), stream.uniform(features))
        sigma = np.asarray(self.ridges.sigma)[chain * count : (chain + 1) * count, None]
        prior, noise = np.split(sigma * stream.normal(count, features + len(x)), [features], axis=1)
        misfit, weights = self.left_by_ridges(chain), _padded_draws(prior)
        for span, block in _row_blocks(x):
            values = np.asarray(_prior_block(cosines, weights, block))
            misfit[:, span] -= values[:count, : span.stop - span.start]
        for draws, root in self.stretches(chain):
            left = misfit[draws] = misfit[draws] - noise[draws] / np.where(root > 0, root, 1.0)
            if not self.neighbours:
                solved = np.asarray(_solve_all(kernel, x, root, _padded_draws(left).T))
                misfit[draws] = solved.T[: len(left)]
        return Paths(kernel, cosines, x, self.problem.root, prior.copy(), misfit)


@dataclass(frozen=True, eq=False)
class BackgroundDraws:
    """Some of a component's draws of the background, in step with its draws of the ridges."""

    source: Conditioning
    index: np.ndarray  # among all the draws, which count through the chains

    @property
    def chains(self) -> np.ndarray:
        return self.index // self.source.num_draws

    def take(self, index: np.ndarray | slice) -> "BackgroundDraws":
        return replace(self, index=self.index[index])

    def reads(self, columns: Sequence[int]) -> np.ndarray:
        """Whether each draw depends on any of these design columns."""
        by_chain = [kernel.rates[list(columns)].any() for kernel in self.source.kernels]
        return (by_chain & self.source.kept)[self.chains]

    def spread(self) -> np.ndarray:
        """For each draw, the typical sd of a row given the others, over σ."""
        return self.source.spreads[self.chains]

    def held_out(self) -> np.ndarray:
        return self.source.held_out()[:, self.index]

    def add_to(self, values: np.ndarray, design: np.ndarray) -> None:
        """Add the draws at the design's rows to `values` (draws, m)."""
        chains, draws = np.divmod(self.index, self.source.num_draws)
        design, all_paths = pad_axis(design, 1, len(self.source.problem.x)), self.source.paths

        def add(chain: int) -> None:
            places = np.flatnonzero(chains == chain)
            paths = all_paths[chain].take(draws[places])
            paths = paths._replace(
                prior=_padded_draws(paths.prior), misfit=_padded_draws(paths.misfit)
            )
            paths = jax.device_put(paths)
            for span, block in _row_blocks(design):
                found = np.asarray(_evaluate_block(paths, block, self.source.neighbours))
                values[places, span] += found[: len(places), : span.stop - span.start]

        with one_blas_thread():
            in_threads(add, [chain for chain in all_paths if chain in chains])


class _Stream:
    """Random numbers from PCG64's raw bits, which NumPy promises never to change."""

    def __init__(self, seed: int, component: int, chain: int) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(component, chain, 1)))

    def uniform(self, *shape: int) -> np.ndarray:
        return ((self._bits.random_raw(shape) >> 12) + 0.5) * 2.0**-52

    def normal(self, *shape: int) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(self.uniform(*shape))


def _padded_draws(array: np.ndarray) -> np.ndarray:
    return pad_axis(array, 0, round_up(len(array), 64, steps=2))


def _row_blocks(design: np.ndarray) -> list[tuple[slice, np.ndarray]]:
    """Padded to one of two heights, so that few programs are compiled."""
    height = 64 if len(design) <= 256 else 512
    spans = (slice(top, min(top + height, len(design))) for top in range(0, len(design), height))
    return [(span, pad_axis(design[span], 0, height)) for span in spans]
