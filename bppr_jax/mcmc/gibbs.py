"""The steps for σ², β and τ, and the draw that they complete."""

import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.randomness import GibbsNoise
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, column_axis
from bppr_jax.model.draw import Draw, make_draw
from bppr_jax.model.likelihood import degrees_of_freedom, factorise, sum_of_squares
from bppr_jax.model.numerics.variates import gamma
from bppr_jax.model.problem import Problem


def gibbs(
    sampler: Sampler, problem: Problem, state: State, noise: GibbsNoise, heat: Array
) -> tuple[State, Draw, Array]:
    """σ² with β integrated out, then β, then τ. Tempering acts as a smaller n in the first.

    The last result is what the draw leaves of y, whitened and in units of σ.
    """
    structure, prior = sampler.structure, sampler.structure.ridge_prior
    factor, shapes = state.factor, state.shapes
    squares = sum_of_squares(structure, problem, factor.whitened, state.tau)
    shape = heat * degrees_of_freedom(structure, problem) / 2
    known = problem.known_variance
    sigma = jnp.sqrt(jnp.where(known > 0, known / heat, squares / 2 / gamma(shape, noise.sigma)))

    shrink = prior.shrink(state.tau)
    spread = sigma * jnp.sqrt(shrink)
    beta = factor.root @ (shrink * factor.whitened + spread * noise.normal[1:])
    real = jnp.arange(structure.num_basis) < shapes.width[:, None]
    beta = jnp.where(real.ravel(), beta, 0.0)
    # The columns are centred, so the intercept is independent of β. It is held less the origin.
    level = spread * noise.normal[0] / jnp.sqrt(problem.mass) - problem.origin / (1 + state.tau)

    fitted = jnp.tensordot(beta, state.columns, (0, column_axis(problem))) + level * problem.level

    count = jnp.sum(real) + 1 - prior.flat_terms
    scale = problem.tau_scale + prior.energy(problem, state.gram, beta, level) / sigma**2 / 2
    tau = scale / gamma(problem.tau_shape + count / 2, noise.tau)
    tau = jnp.where(tau < prior.max_tau(problem.num_rows), tau, state.tau)
    state = sampler.tau_move.each_sweep(structure, problem, state._replace(tau=tau), noise.uniform)
    if prior.added_precision(state.tau) is not None:
        state = state._replace(factor=factorise(structure, state.gram, state.response, state.tau))

    level += problem.offset
    draw = make_draw(structure, state.ridges, shapes, beta, level, sigma, state.tau)
    return state, draw, (problem.y - fitted) / sigma
