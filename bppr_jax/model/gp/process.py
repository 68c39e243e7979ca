"""A Gaussian process for what the terms of f leave, which users know as the background.

The process is integrated out, so the residual has covariance σ² (I + ρK). With weights, their
inverses take the place of the ones in I.

The terms are the ridge functions and boxes, and the residual is the GP plus noise of variance σ².
ρK is the kernel's matrix over σ². A whitening is a matrix W for which W'W is the inverse of I + ρK.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from bppr_jax.model.gp.block_diagonal import BlockDiagonalSolver, split_into_blocks
from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.vecchia import VecchiaSolver
from bppr_jax.model.numerics.dense import cholesky
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Data, Problem
from bppr_jax.model.whitening import Whitening


class _OptionalWhitening(NamedTuple):
    """A GP's whitening, which is skipped at no cost while the GP's variance is zero."""

    is_present: Array
    whitening: Whitening
    sqrt_weights: Array

    def __call__(self, columns: Array) -> Array:
        def weights_only(columns: Array) -> Array:
            return columns * self.sqrt_weights

        return lax.cond(self.is_present, self.whitening.__call__, weights_only, columns)

    def transposed(self, columns: Array) -> Array:
        with_gp = self.whitening.transposed(columns)
        return jnp.where(self.is_present, with_gp, columns * self.sqrt_weights)


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """How the GP is fitted and approximated. Its fields are constants that a file keeps."""

    name: ClassVar[str] = "background"

    # With a prior, the kernel is sampled. Without one, it is optimised in warm-up and then fixed.
    hyperprior: Hyperprior | None = None
    # The sampler uses the exact solver on up to this many padded rows.
    exact_rows: int = 1024
    # On more, it uses Vecchia's approximation with these numbers of dense rows and neighbours.
    # A dense row is conditioned on all the earlier rows, and any other on its neighbours alone.
    # If there are no neighbours, it uses the block-diagonal approximation.
    dense_rows: int = 1024
    neighbours: int = 15
    block_rows: int = 2048  # the most in one block, for either approximation
    # Prediction factorises only once, so it is exact on more rows. Beyond, it blends local GPs.
    exact_prediction_rows: int = 4096
    features: int = 1024  # the number of random Fourier features in a draw from the prior
    # Rounding can leave ρK indefinite, so this share of its trace is added to draw from it.
    jitter: float = 1e-15

    def working_size(self, num_rows: int, num_inputs: int) -> int:
        """Return about how many numbers a chain holds in memory for the GP at one time."""
        exact_rows = min(num_rows, self.exact_rows)
        size = 8 * exact_rows**2 + 12 * exact_rows * (num_inputs + 32)
        if num_rows > self.exact_rows:
            size += 8 * 64 * min(num_rows, self.block_rows)
            size += 6 * num_rows * ((self.neighbours or self.block_rows) + num_inputs)
        return size

    def solver(
        self, kernel: Kernel, x: Array, sqrt_weights: Array
    ) -> ExactSolver | VecchiaSolver | BlockDiagonalSolver:
        """Factorise the residual's covariance with the solver that suits this number of rows."""
        if len(x) <= self.exact_rows:
            return ExactSolver.factorise(kernel, x, sqrt_weights)
        if not self.neighbours:
            return BlockDiagonalSolver.factorise(kernel, x, sqrt_weights, self.block_rows)
        return VecchiaSolver.factorise(
            kernel, x, sqrt_weights, self.neighbours, self.block_rows, self.dense_rows
        )

    def independent_blocks(self, kernel: Kernel, x: Array) -> Int[Array, "blocks rows"]:
        """Return the rows in each block, for the exact or the block-diagonal solver."""
        if len(x) <= self.exact_rows:
            return jnp.arange(len(x))[None]
        return split_into_blocks(kernel.scaled(x), self.block_rows)

    def whitening(self, data: Data, kernel: Kernel, vectorized: bool) -> tuple[Whitening, Array]:
        """Return the whitening matrix of the residual, and the log determinant of I + ρK."""

        def factorise() -> Any:
            solver = self.solver(kernel, data.x.T, data.sqrt_weights)
            return solver.whitening(), solver.log_det()

        def placeholder() -> Any:
            shapes = jax.eval_shape(factorise)
            return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

        if vectorized:  # Under `vmap`, a branch costs more than the work that it would skip.
            return factorise()
        is_present = jnp.any(kernel.variances > 0)
        whitening, log_det = lax.cond(is_present, factorise, placeholder)
        return _OptionalWhitening(is_present, whitening, data.sqrt_weights), log_det

    def draw_noise(self, problem: Problem, kernel: Kernel, residuals: Array, key: Array) -> Array:
        """Draw the noise over its sd, given the whitened `residuals`, which are GP plus noise.

        This is Matheron's rule: draw both parts from their prior, and then correct the noise by
        the difference between their sum and the observed residuals.
        """
        data, whitening = problem.data, problem.whitened.whitening
        x, sqrt_weights = data.x.T, data.sqrt_weights
        gp_normals, prior_noise = normals(uniforms(key, 2 * len(x))).reshape(2, -1)
        # The rounding error of a distance grows with the squared lengths of the scaled rows.
        scaled = kernel.scaled(x) * jnp.maximum(kernel.roughness, 1)
        jitter = self.jitter * jnp.maximum(jnp.max(jnp.sum(scaled**2, axis=1)) / 10, 1)

        def draw_gp(rows: Array) -> Array:
            covariance = kernel(x[rows], x[rows]) * sqrt_weights[rows] * sqrt_weights[rows, None]
            covariance += (jitter * jnp.trace(covariance) + 1e-12) * jnp.eye(len(rows))
            return cholesky(covariance) @ gp_normals[rows]

        blocks = self.independent_blocks(kernel, x)
        prior_gp = jnp.zeros(len(x)).at[blocks].set(lax.map(draw_gp, blocks), unique_indices=True)
        noise_sd = data.row_mask / jnp.where(sqrt_weights > 0, sqrt_weights, 1.0)
        difference = residuals - whitening(((prior_gp + prior_noise) * noise_sd)[None])
        return data.row_mask * prior_noise + noise_sd * whitening.transposed(difference)[0]
