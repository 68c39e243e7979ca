"""The steps that end a period of sweeps: for the noise's unknowns, and for the kernel."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bppr_jax.mcmc.chain import Chain, Views, map_lanes
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.mcmc.state import State, column_axis, take
from bppr_jax.mcmc.tempering import heats
from bppr_jax.model.gp.evidence import Sample, tempered_evidence
from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.sampling import Unknowns
from bppr_jax.model.noise import Fitted
from bppr_jax.model.problem import Problem

ROUNDING = 4e-16


def update_residual(
    sampler: Sampler,
    problem: Problem,
    views: Views,
    key: Array,
    chain: Chain,
    states: State,
    errors: Array,
    sigma: Array,
) -> Chain:
    """This outdates the views and the states. A noise that is sampled has one replica."""
    structure, residual = sampler.structure, sampler.structure.residual
    columns = jnp.moveaxis(states.columns, 1 + column_axis(problem), 1)
    own, first = take((views.own, chain.kernels), jnp.int32(0))
    fitted = Fitted(errors, columns[0], states.factor.root[0], sigma)
    latent = residual.update_noise(views.of(own), chain.latent, first, fitted, key)
    if not (kernel_sampler := residual.kernel_sampler):
        return chain._replace(latent=latent)
    plain, x = residual.without_background(problem, latent), problem.x.T
    tempered = len(chain.tau) > 1
    max_tau = structure.ridge_prior.max_tau(problem.num_rows)

    def one(
        replica: Array, own: Any, unknowns: Unknowns, tau: Array, heat: Array, whitened: Array
    ) -> Any:
        # Undoing the whitening takes far less compiling than building the columns again.
        root = views.of(own).root
        lower = Exact.of(kernel_sampler.kernel(problem, unknowns), x, root).lower
        columns = lower @ whitened.T * (plain.root / jnp.where(root > 0, root, 1.0))[:, None]
        sample = Sample(x, plain.y, plain.root, columns, residual.noise_floor, plain.known_variance)
        # As much as rounding may take away, which a large τ would make more than the noise.
        outer = columns @ columns.T + ROUNDING * jnp.sum(columns**2) * jnp.eye(len(columns))
        log_evidence = partial(tempered_evidence, sample, outer, heat if tempered else None)
        own_key = jax.random.fold_in(key, 2 + replica)
        return kernel_sampler.update(plain, unknowns, tau, max_tau, log_evidence, own_key)

    each = views.own, chain.kernels, chain.tau, heats(chain.ladder)[chain.ladder.rung], columns
    kernels, tau = map_lanes(sampler, one, jnp.arange(len(chain.tau)), *each)
    return chain._replace(latent=latent, kernels=kernels, tau=tau)
