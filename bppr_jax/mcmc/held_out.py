"""How well a chain's present state predicts each row from all the others.

The intercept, the GP and the coefficients of the basis matrix B are integrated out. A whitening W
is a matrix for which W'W is the precision of GP plus noise, and σ is the noise's sd.
"""

import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.state import State, column_axis
from bppr_jax.model.problem import Problem
from bppr_jax.model.whitening import precision_diagonal


def held_out_log_density(problem: Problem, state: State, sigma: Array) -> Array:
    """Return the rows' leave-one-out log density, up to a constant, for a whitened problem.

    This is equation 5.12 of Rasmussen and Williams (2006). The precision of y is W'(I - QQ')W,
    where Q has the unit intercept, and B times a square root of its coefficients' covariance.
    """
    whitened, is_real_row = problem.whitened, problem.data.row_mask
    fitted = jnp.tensordot(state.factor.sqrt_covariance, state.columns, (0, column_axis(problem)))
    residuals = whitened.y - state.factor.effects @ fitted
    intercept = whitened.ones / jnp.sqrt(whitened.total_precision)
    products = whitened.whitening.transposed(jnp.vstack([residuals, intercept, fitted]))
    precisions = precision_diagonal(whitened.whitening, is_real_row)
    precisions = jnp.maximum(precisions - jnp.sum(products[1:] ** 2, axis=0), 1e-300)
    log_densities = jnp.log(precisions / sigma**2) - (products[0] / sigma) ** 2 / precisions
    return jnp.sum(jnp.where(is_real_row > 0, log_densities, 0.0)) / 2
