"""The Gibbs step for σ², β and τ, which ends a sweep and completes a posterior draw.

A sweep is a run of proposals for the terms of f, whose basis matrix is B. β are its coefficients,
σ² is the noise variance, and β's prior variance is proportional to τσ². S is the residual sum of
squares plus the prior's penalty on β. The trade is a further move, which rescales τ and the terms'
own prior sds in opposite directions.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.mcmc.moves.tau import TRADE, trade_tau
from bppr_jax.mcmc.randomness import GibbsRandoms
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, column_axis, real_columns
from bppr_jax.model.draw import Draw, make_draw
from bppr_jax.model.likelihood import degrees_of_freedom, factorise, sum_of_squares
from bppr_jax.model.numerics.variates import GammaRandoms, gamma
from bppr_jax.model.problem import Problem
from bppr_jax.model.structure import Structure


def gibbs(
    sampler: Sampler,
    problem: Problem,
    state: State,
    randoms: GibbsRandoms,
    inverse_temperature: Array,
) -> tuple[State, Draw, Float[Array, " n"]]:
    """Draw σ² with β integrated out, then β given σ², then τ given both.

    Returns the new state, the draw, and the draw's whitened residuals in units of σ.
    """
    structure, whitened = sampler.structure, problem.whitened
    sigma = _draw_sigma(structure, problem, state, randoms.sigma, inverse_temperature)
    beta, intercept = _draw_coefficients(structure, problem, state, randoms, sigma)
    fitted = jnp.tensordot(beta, state.columns, (0, column_axis(problem)))
    residuals = (whitened.y - (fitted + intercept * whitened.ones)) / sigma
    specs = state.specs  # β belongs to these, and `trade_tau` rescales the state's

    tau = _draw_tau(structure, problem, state, randoms.tau, sigma, beta, intercept)
    state = state._replace(tau=tau)
    if sampler.tau_move == TRADE:
        state = trade_tau(structure, problem, state, randoms.tau_trade)
    if structure.ridge_prior.added_precision(state.tau) is not None:  # so the factor depends on τ
        state = state._replace(factor=factorise(structure, state.gram, state.response, state.tau))

    mean = intercept + whitened.mean
    return state, make_draw(structure, state.terms, specs, beta, mean, sigma, state.tau), residuals


def _draw_sigma(
    structure: Structure,
    problem: Problem,
    state: State,
    randoms: GammaRandoms,
    inverse_temperature: Array,
) -> Array:
    """Draw σ, whose square is InvGamma(n/2, S/2). Tempering acts as a smaller n."""
    squares = sum_of_squares(structure, problem, state.factor.effects, state.tau)
    shape = inverse_temperature * degrees_of_freedom(structure, problem) / 2
    drawn, known = squares / 2 / gamma(shape, randoms), problem.data.known_variance
    return jnp.sqrt(jnp.where(known > 0, known / inverse_temperature, drawn))


def _draw_coefficients(
    structure: Structure, problem: Problem, state: State, randoms: GibbsRandoms, sigma: Array
) -> tuple[Array, Array]:
    """Draw β, and the intercept less the response's mean. B is centred, so they are independent."""
    shrinkage = structure.ridge_prior.shrinkage_factor(state.tau)
    sd = sigma * jnp.sqrt(shrinkage)
    beta = state.factor.sqrt_covariance @ (shrinkage * state.factor.effects + sd * randoms.beta)
    beta = jnp.where(real_columns(structure, state.specs), beta, 0.0)
    intercept = sd * randoms.intercept / jnp.sqrt(problem.whitened.total_precision)
    # The paper's prior shrinks the intercept towards zero. Under a flat prior this term is zero.
    return beta, intercept - problem.prior.response_mean / (1 + state.tau)


def _draw_tau(
    structure: Structure,
    problem: Problem,
    state: State,
    randoms: GammaRandoms,
    sigma: Array,
    beta: Array,
    intercept: Array,
) -> Array:
    """Draw τ from its inverse-gamma conditional. A draw beyond the prior's end is rejected."""
    ridge_prior, prior = structure.ridge_prior, problem.prior
    num_coefficients = jnp.sum(real_columns(structure, state.specs))
    if not ridge_prior.has_flat_intercept:
        num_coefficients += 1
    quadratic_form = ridge_prior.quadratic_form(problem, state.gram, beta, intercept)
    scale = prior.tau_scale + quadratic_form / sigma**2 / 2
    tau = scale / gamma(prior.tau_shape + num_coefficients / 2, randoms)
    return jnp.where(tau < ridge_prior.max_tau(problem.data.num_rows), tau, state.tau)
