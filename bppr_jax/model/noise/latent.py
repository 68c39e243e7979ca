"""Normal noise on a latent response, which some rows show only as above or below a bound.

β are the coefficients of f's basis matrix B, and σ is the noise's sd. The residual is the noise
plus any Gaussian process (GP), and W is the matrix that whitens it. A `Problem` holds the data and
the prior, and `unknowns` holds a chain's latent values by name.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise.base import CurrentFit, NamedArrays, Noise, RowGuesses, StoredArray
from bppr_jax.model.noise.truncated_normal import NUM_TRAJECTORIES, truncated_normal_step
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem
from bppr_jax.model.responses import Limited

# Rows that are independent given β are updated in blocks of this size.
INDEPENDENT_BLOCK_ROWS = 16


@dataclass(frozen=True, kw_only=True)
class LatentResponse(Noise):
    """A noise whose one unknown is the latent response less its bound; 0 in an observed row."""

    has_latent_response = True

    def update_beside_gp(
        self,
        problem: Problem,
        unknowns: NamedArrays,
        fit: CurrentFit,
        gp: GaussianProcess,
        kernel: Kernel,
        key: Array,
    ) -> NamedArrays:
        """Update the latent response with the GP integrated out.

        Conditional on a draw of the GP, a latent response with little noise could hardly move.
        """
        blocks = gp.independent_blocks(kernel, problem.data.x.T)
        return self.update_in_blocks(problem, unknowns, fit, blocks, key)

    def update_in_blocks(
        self,
        problem: Problem,
        unknowns: NamedArrays,
        fit: CurrentFit,
        blocks: Int[Array, "blocks m"],
        key: Array,
    ) -> NamedArrays:
        """Update each block's latent response, which is truncated normal given σ and the intercept.

        The residual must be independent between the blocks of rows. With a single block, β is
        integrated out. With several, the step is conditional on β.
        """
        (name,) = self.stored_unknowns
        whitened, residuals = problem.whitened, fit.residuals
        num_blocks, block_size = blocks.shape
        # Probe j has a one in row j of every block, so one product gives every block's W'.
        probes = jnp.zeros((block_size, blocks.size)).at[jnp.arange(block_size), blocks].set(1.0)
        whitenings = jnp.swapaxes(whitened.whitening(probes)[:, blocks], 0, 1)
        precisions = whitenings @ whitenings.mT
        if num_blocks == 1:
            # Let β have the posterior covariance σ²RR'.
            # With H = BR, integrating β out multiplies the whitened precision by I - HH'.
            hat_factor = fit.sqrt_covariance.T @ fit.columns
            residuals = (whitened.y - hat_factor @ whitened.y @ hat_factor) / fit.sigma
            residuals += whitened.ones * (whitened.ones @ fit.residuals) / whitened.total_precision
            explained = whitenings[0] @ hat_factor[:, blocks[0]].T
            precisions -= (explained @ explained.T)[None]
        gradients = jnp.einsum("bij,bj->bi", whitenings, residuals[blocks])
        randoms = normals(uniforms(key, NUM_TRAJECTORIES * blocks.size))
        randoms = randoms.reshape(num_blocks, NUM_TRAJECTORIES, block_size)
        values = lax.map(
            lambda arguments: truncated_normal_step(*arguments),
            (unknowns[name][blocks] / fit.sigma, precisions, gradients, randoms),
        )
        return {name: jnp.zeros(blocks.size).at[blocks].set(values * fit.sigma)}


@dataclass(frozen=True, kw_only=True)
class Censored(LatentResponse):
    """The tobit model (Tobin, 1958): y is the latent response, clipped to its limits.

    The option `limits` chooses it. Its unknown is how far each row's response exceeds its limit.
    """

    name = "censored"
    response = Limited()
    stored_unknowns: ClassVar[Mapping[str, StoredArray]] = {
        "excess": StoredArray(
            "padded_row", "a censored response less its limit, in shuffled order"
        ),
    }

    joint_rows: int = 256  # without a GP, up to this many rows are updated with β integrated out

    def initial_unknowns(self, problem: Problem, guesses: RowGuesses) -> NamedArrays:
        return {"excess": np.array(guesses.exceedance)}

    def condition(self, problem: Problem, unknowns: NamedArrays) -> Problem:
        return problem.with_data(target=problem.data.target + unknowns["excess"])

    def update(
        self, problem: Problem, unknowns: NamedArrays, fit: CurrentFit, key: Array
    ) -> NamedArrays:
        num_rows = len(problem.data.target)
        block_size = num_rows if num_rows <= self.joint_rows else INDEPENDENT_BLOCK_ROWS
        blocks = jnp.arange(num_rows).reshape(-1, block_size)
        return self.update_in_blocks(problem, unknowns, fit, blocks, key)
