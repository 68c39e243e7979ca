"""Draws of a background as pure JAX functions: a prior draw, corrected to fit the training rows.

This is the pathwise conditioning of Wilson and others (2020). Its terms are far larger than their
sum, so it needs float64.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.neighbours import nearest
from bppr_jax.model.gp.spectrum import Cosines
from bppr_jax.model.numerics.dense import inverse_root
from bppr_jax.posterior.function.patches import Windows

# The Taylor series of cos 2πt in t², which is exact to rounding for |t| ≤ 1/2.
_COSINE = [(-4 * math.pi**2) ** k / math.factorial(2 * k) for k in range(15)]


class Paths(NamedTuple):
    """Draws that share a kernel."""

    kernel: Kernel
    cosines: Cosines
    x: Float[Array, "n p"]
    root: Float[Array, " n"]  # of the rows' weights
    prior: Float[Any, "draws features"]  # the weights of the cosines
    # What each prior draw leaves of the training rows; times (I + ρK)⁻¹ unless by neighbours.
    misfit: Float[Any, "draws n"]
    windows: Windows | None = None  # if the rows are those of one patch after another

    def take(self, index: Any) -> "Paths":
        return self._replace(prior=self.prior[index], misfit=self.misfit[index])

    def parts(self, design: np.ndarray) -> Iterator[tuple["Paths", np.ndarray]]:
        """Paths that add up to these, each with the rows of `design` where it is not zero."""
        if self.windows is None:
            yield self, np.arange(len(design))
            return
        bare = self._replace(root=self.root[:0], x=self.x[:0], misfit=self.misfit[:, :0])
        yield bare._replace(windows=None), np.arange(len(design))
        bare = bare._replace(
            cosines=Cosines(*(a[:0] for a in self.cosines)), prior=self.prior[:, :0]
        )
        size = len(self.x) // len(self.windows.offsets)
        for patch in range(len(self.windows.offsets)):
            window = Windows(*(array[patch, None] for array in self.windows))
            own = slice(patch * size, (patch + 1) * size)
            part = bare._replace(x=self.x[own], misfit=self.misfit[:, own], windows=window)
            yield part, np.flatnonzero(window(design, np)[0] != 0)


def prior_values(cosines: Cosines, weights: Array, design: Array) -> Float[Array, "draws m"]:
    turns = (cosines.frequencies @ design.T + cosines.phases[:, None]) / (2 * math.pi)
    # A CPU takes XLA's own cosines in double precision one at a time, and these in vectors.
    squares, waves = (turns - jnp.floor(turns + 0.5)) ** 2, _COSINE[-1]
    for coefficient in _COSINE[-2::-1]:
        waves = waves * squares + coefficient
    return (weights * cosines.amplitudes) @ waves


def evaluate_paths(paths: Paths, design: Array, neighbours: int) -> Float[Array, "draws m"]:
    """With no `neighbours` it is exact, on the whole table or on each patch."""
    kernel, spare = paths.kernel, paths.x.shape[1] - design.shape[1]
    design = jnp.pad(design, ((0, 0), (0, spare)))
    prior = prior_values(paths.cosines, paths.prior, design)
    if paths.windows:
        shares = paths.windows(design, jnp)
        shares = jnp.repeat(shares, len(paths.x) // len(shares), axis=0)
        return prior + paths.misfit @ (kernel(paths.x, design) * shares)
    if not neighbours:
        return prior + paths.misfit @ kernel(paths.x, design)

    def correction(point: Array) -> Array:
        distances = lax.stop_gradient(kernel.distances(point[None], paths.x)[0])
        index = nearest(jnp.where(paths.root > 0, distances, jnp.inf), neighbours)
        near, root = paths.x[index], paths.root[index]
        # Products, since a caller's `vmap` would batch a triangular solve; see numerics/dense.py.
        factor = root[:, None] * inverse_root(kernel.covariance(near, root))
        return paths.misfit[:, index] @ (factor @ (kernel(point[None], near)[0] @ factor))

    return prior + lax.map(correction, design).T


class Table(NamedTuple):
    """The paths of all the components, for programs that take the draw as an argument."""

    paths: Paths  # a leading axis runs over the kernels; the first is blank
    kernel: Int[Any, "draws components"]  # each draw's place along that axis,
    place: Int[Any, "draws components"]  # and among that kernel's draws

    def one(self, index: Array, design: Array, neighbours: int) -> Float[Array, "components m"]:
        paths, kernels, places = jax.tree.map(jnp.asarray, self)
        shared = paths._replace(prior=None, misfit=None)

        def component(at: tuple[Array, Array]) -> Array:
            own = jax.tree.map(lambda array: array[at[0]], shared)
            own = own._replace(prior=paths.prior[at][None], misfit=paths.misfit[at][None])
            return evaluate_paths(own, design, neighbours)[0]

        return lax.map(component, (kernels[index], places[index]))

    def every(self, design: Array, neighbours: int) -> Float[Array, "draws components m"]:
        values = lax.map(lambda paths: evaluate_paths(paths, design, neighbours), self.paths)
        return values[self.kernel, self.place]

    def pooled(self) -> "Table":
        """One draw for each kernel, the mean of its own. Host arrays."""
        counts = np.maximum(np.bincount(self.kernel.ravel()), 1)[:, None, None]
        drawn = self.paths.prior, self.paths.misfit
        prior, misfit = (array.sum(axis=1, keepdims=True) / counts for array in drawn)
        return Table(self.paths._replace(prior=prior, misfit=misfit), self.kernel, 0 * self.place)
