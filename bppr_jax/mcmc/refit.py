"""A residual's own fit to a chain's present ridges. Being no Markov step, it is for warm-up."""

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.chain import Chain, map_lanes
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import build_columns, take
from bppr_jax.model.problem import Problem
from bppr_jax.model.residuals import Ridges


def refit(sampler: Sampler, problem: Problem, key: Array, chain: Chain) -> Chain:
    """Fit to the replica on the posterior's rung. All replicas go on from the result."""
    structure = sampler.structure
    ridges, tau = take((chain.ridges, chain.tau), jnp.argmin(chain.ladder.rung))
    columns = build_columns(structure, problem, ridges)[1].T
    marks = jax.nn.one_hot(ridges.inputs, len(problem.x), dtype=bool)
    read = jnp.any(marks & ridges.used[..., None], axis=1)
    max_tau = structure.ridge_prior.max_tau(problem.num_rows)
    present = Ridges(columns, ridges.size, read, tau, max_tau)
    latent, fitted = structure.residual.refit(problem, chain.latent, present, key)

    def for_all(array: Array) -> Array:
        kept = jnp.where(fitted.sizes > 0, array.T, 0).T
        return jnp.broadcast_to(kept, (len(chain.tau), *kept.shape))

    taus = jnp.full_like(chain.tau, fitted.tau)
    return chain._replace(ridges=jax.tree.map(for_all, ridges), tau=taus, latent=latent)


def refit_wave(sampler: Sampler, shared: tuple[()], lanes: tuple[Problem, Array, Chain]) -> Chain:
    """`refit` over the leading axis of `lanes`."""

    def one(problem: Problem, key: Array, chain: Chain) -> Chain:
        # The reversed key keeps these random numbers apart from the sweeps'.
        return refit(
            sampler, problem, jax.random.wrap_key_data(key[::-1], impl="threefry2x32"), chain
        )

    return map_lanes(sampler, one, *lanes)
