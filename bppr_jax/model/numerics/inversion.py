"""The inverse of a covariance matrix C, which is most of the cost of a gradient of the evidence.

The evidence is the GP's marginal likelihood. L is the lower triangular matrix with LL' = C, and to
whiten a vector is to multiply it by L⁻¹. Only the upper triangle of C is read. If C is not positive
definite, the results hold NaN.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bppr_jax.model.numerics.dense import (
    cholesky,
    invert_lower,
    solve_lower,
    solve_lower_transposed,
)

# On up to these rows, a CPU eliminates in compiled code in about half of the time that LAPACK
# takes. On more, the matrix outgrows the cache, and inverting by blocks is quicker.
MAX_SMALL_ROWS = 128

_slice = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


class Inversion(NamedTuple):
    """The inverse of C, and what else its computation gives for a few vectors, which are rows."""

    inverse: Float[Array, "n n"]
    half_log_det: Float[Array, ""]
    whitened: Float[Array, "k n"]  # each vector multiplied by L⁻¹
    solved: Float[Array, "k n"]  # each vector multiplied by C⁻¹


def invert(covariance: Float[Array, "n n"], vectors: Float[Array, "k n"]) -> Inversion:
    """Invert the covariance in the way that is quickest for its size and the device."""
    if len(covariance) <= MAX_SMALL_ROWS:
        return lax.platform_dependent(
            covariance, vectors, cpu=by_elimination, default=partial(by_cholesky, num_splits=0)
        )
    return by_cholesky(covariance, vectors, num_splits=2)


def by_cholesky(covariance: Array, vectors: Array, num_splits: int) -> Inversion:
    """Invert through the Cholesky factor, which is split into halves this many times."""
    factor = cholesky(covariance)
    whitened = solve_lower(factor, vectors.T)
    return Inversion(
        inverse=_inverse_by_blocks(factor, num_splits),
        half_log_det=jnp.sum(jnp.log(jnp.diag(factor))),
        whitened=whitened.T,
        solved=solve_lower_transposed(factor, whitened).T,
    )


def _inverse_by_blocks(lower: Float[Array, "n n"], num_splits: int) -> Float[Array, "n n"]:
    """Return the inverse of LL', given L.

    XLA's products ignore both the zeros of a triangle and the symmetry of a result. Inverting by
    blocks, through the Schur complement, avoids more than half of that arithmetic.
    """
    if num_splits == 0:
        inverse_lower = invert_lower(lower)
        return inverse_lower.T @ inverse_lower
    half = len(lower) // 2
    first, second = lower[:half, :half], lower[half:, half:]
    # These are the coefficients of the regression of the second half's rows on the first half's.
    coefficients = lax.linalg.triangular_solve(
        first, lower[half:, :half], left_side=False, lower=True
    )
    second_block = _inverse_by_blocks(second, num_splits - 1)
    cross_block = -second_block @ coefficients
    first_block = _inverse_by_blocks(first, num_splits - 1) - coefficients.T @ cross_block
    return jnp.block([[first_block, cross_block.T], [cross_block, second_block]])


def by_elimination(covariance: Array, vectors: Array) -> Inversion:
    """Invert by symmetric Gauss–Jordan elimination, which is Goodnight's (1979) sweep operator.

    To eliminate pivot j, set row and column j to zero and subtract uu'. Here u is the old row with
    -1 in place of the pivot, over the pivot's square root. After the last pivot the matrix is -C⁻¹.
    The first j entries of u are minus those of row j of L⁻¹, so whitening comes at no further cost.

    The pivots are taken a few at a time, so that one pass over the matrix serves several.
    """
    size = len(covariance)
    panel_height = math.gcd(size, 4 if size <= 64 else 8)
    indices = np.arange(size, dtype=np.int32)

    def eliminate_panel(matrix: Array, first: Array) -> tuple[Array, Array]:
        updates = _updates_of_panel(_slice(matrix, first, panel_height), first)
        is_kept = 1.0 * ((indices < first) | (indices >= first + panel_height))
        # Without the barrier, XLA computes these again for every entry of the matrix.
        updates, is_kept = lax.optimization_barrier((updates, is_kept))
        matrix *= is_kept[:, None] * is_kept
        for update in updates:
            matrix -= jnp.outer(update, update)
        return matrix, updates

    first_rows = jnp.asarray(indices[::panel_height])
    negated_inverse, updates = lax.scan(eliminate_panel, covariance, first_rows)
    inverse_factor = -jnp.tril(updates.reshape(size, size))
    # A product with the transposed factor would make XLA copy it.
    whitened = jnp.stack([inverse_factor @ vector for vector in vectors])
    half_log_det = -jnp.sum(jnp.log(jnp.diag(inverse_factor)))
    return Inversion(-negated_inverse, half_log_det, whitened, whitened @ inverse_factor)


def _updates_of_panel(panel: Float[Array, "height n"], first: Array) -> Float[Array, "height n"]:
    """Eliminate the pivots of these consecutive rows among themselves, and return each one's u.

    `first` is the index of the first row. Each u ends with zeros at the panel's later pivots, whose
    own elimination would erase whatever it subtracted there.
    """
    rows, columns = (np.arange(size, dtype=np.int32) for size in panel.shape)

    def eliminate(panel: Array, row: Array) -> tuple[Array, None]:
        pivot_row, is_pivot_column = _slice(panel, row, 1)[0], columns == first + row
        scale = lax.rsqrt(_slice(pivot_row, first + row, 1))
        update = lax.optimization_barrier(scale * jnp.where(is_pivot_column, -1.0, pivot_row))
        # The later rows are eliminated, the pivot's row becomes its u, and the earlier ones stay.
        multipliers = jnp.where(rows > row, _slice(update, first, len(rows)), -1.0 * (rows == row))
        is_erased = is_pivot_column | (rows == row)[:, None]
        return jnp.where(is_erased, 0.0, panel) - jnp.outer(multipliers, update), None

    updates, _ = lax.scan(eliminate, panel, jnp.asarray(rows))
    return updates
