"""A Gaussian process for what the ridges leave: the residual has covariance σ² (I + ρK).

Under weights, their inverses take the place of I's ones. The process is integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bppr_jax.model.gp.cells import Cells, halved
from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.neighbours import Neighbours
from bppr_jax.model.gp.sampling import KernelSampler
from bppr_jax.model.noise import Named
from bppr_jax.model.numerics.dense import cholesky
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem
from bppr_jax.model.whitening import Whitening


class _Switched(NamedTuple):
    """A whitening that costs nothing while the chain has no background."""

    on: Array
    whitening: Whitening
    root: Array

    def __call__(self, columns: Array) -> Array:
        return lax.cond(self.on, self.whitening.__call__, lambda c: c * self.root, columns)

    def transposed(self, columns: Array) -> Array:
        return jnp.where(self.on, self.whitening.transposed(columns), columns * self.root)


@dataclass(frozen=True, kw_only=True)
class Background:
    name: ClassVar[str] = "background"

    sampler: KernelSampler | None = None  # without one, a chain holds the kernel that it is given
    # Sampling is exact up to this many padded rows. Beyond, so are the first `head_rows`, and the
    # others have neighbours from their cell. With no neighbours, each cell is exact and alone.
    exact_rows: int = 1024
    head_rows: int = 1024
    neighbours: int = 15
    cell_rows: int = 2048
    # Prediction, which factorises only once, blends patches of this many rows on a longer table.
    exact_prediction_rows: int = 4096
    prediction_neighbours: int = 0  # in the place of patches, for a fit of format 2
    features: int = 1024  # the random cosines of a kernel's prior draws
    # This share of its trace is added to ρK alone, which rounding could leave indefinite.
    jitter: float = 1e-15

    def start(self, problem: Problem) -> Named:
        """No kernel yet."""
        blank: list[Any] = [np.zeros(len(problem.x)), np.ones(()), np.zeros(3)]
        return Kernel(*blank).named()

    def carried(self, latent: Named, moved: Callable[..., Any]) -> Named:
        kernel = Kernel.from_named(latent)
        return kernel._replace(rates=moved(kernel.rates, otherwise=kernel.rates.max() / 3)).named()

    def working_size(self, rows: int, inputs: int) -> int:
        """About how many numbers a lane holds for it at once."""
        dense = min(rows, self.exact_rows)
        sparse = 8 * 64 * min(rows, self.cell_rows)
        sparse += 6 * rows * ((self.neighbours or self.cell_rows) + inputs)
        return 8 * dense**2 + 12 * dense * (inputs + 32) + sparse * (rows > self.exact_rows)

    def solver(self, kernel: Kernel, x: Array, root: Array) -> Exact | Neighbours | Cells:
        if len(x) <= self.exact_rows:
            return Exact.of(kernel, x, root)
        if not self.neighbours:
            return Cells.of(kernel, x, root, self.cell_rows)
        return Neighbours.of(kernel, x, root, self.neighbours, self.cell_rows, self.head_rows)

    def cells(self, kernel: Kernel, x: Array) -> Array:
        """(cells, rows): the sets of rows between which a process without neighbours is apart."""
        if len(x) <= self.exact_rows:
            return jnp.arange(len(x))[None]
        return halved(x * kernel.rates, self.cell_rows)

    def whitening(
        self, problem: Problem, kernel: Kernel, may_skip: bool
    ) -> tuple[Whitening, Array]:
        """With the log determinant. Under `vmap` a branch costs more than the work it skips."""

        def build() -> Any:
            solver = self.solver(kernel, problem.x.T, problem.root)
            return solver.whitening(), solver.log_det()

        def blank() -> Any:
            return jax.tree.map(
                lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(build)
            )

        if not may_skip:
            return build()
        on = jnp.any(kernel.variances > 0)
        whitening, log_det = lax.cond(on, build, blank)
        return _Switched(on, whitening, problem.root), log_det

    def draw_noise(self, problem: Problem, kernel: Kernel, errors: Array, key: Array) -> Array:
        """The noise over its sd, given the whitened sum of it and the background.

        A draw of both from the prior is corrected by its difference from that sum.
        """
        root, x, whitening = problem.root, problem.x.T, problem.whitening
        normal, rough = normals(uniforms(key, 2 * len(x))).reshape(2, -1)
        # Distances are rounded in proportion to the rows' squared lengths.
        lengths = jnp.sum((x * kernel.rates * jnp.maximum(kernel.roughness, 1)) ** 2, axis=1)
        jitter = self.jitter * jnp.maximum(jnp.max(lengths) / 10, 1)

        def draw(cell: Array) -> Array:
            covariance = kernel(x[cell], x[cell]) * root[cell] * root[cell, None]
            covariance += (jitter * jnp.trace(covariance) + 1e-12) * jnp.eye(len(cell))
            return cholesky(covariance) @ normal[cell]

        cells = self.cells(kernel, x)
        smooth = jnp.zeros(len(x)).at[cells].set(lax.map(draw, cells), unique_indices=True)
        sd = problem.rows / jnp.where(root > 0, root, 1.0)
        miss = errors - whitening(((smooth + rough) * sd)[None])
        return problem.rows * rough + sd * whitening.transposed(miss)[0]
