"""The update of the residual that ends a period of sweeps: the noise's unknowns, and the kernel.

The residual is the model of what the terms of f leave: noise, and perhaps a GP. A sweep is a run of
proposals for the terms and then a Gibbs step, and a period is the sweeps between two of these
updates. A replica is a chain's copy at one temperature. B is the terms' basis matrix, τ scales the
prior variance of its coefficients, and a `Problem` holds the data and the prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bppr_jax.mcmc.chain import ChainState, ReplicaProblems, map_batch
from bppr_jax.mcmc.gp.hamiltonian import HamiltonianState, hamiltonian_step
from bppr_jax.mcmc.gp.metropolis import metropolis_steps
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.mcmc.state import State, column_axis, take
from bppr_jax.mcmc.tempering import inverse_temperatures
from bppr_jax.model.gp.evidence import KernelData
from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.hyperprior import Hyperparameters, Hyperprior
from bppr_jax.model.gp.posterior import KernelPosterior
from bppr_jax.model.noise import CurrentFit, NamedArrays
from bppr_jax.model.problem import Problem
from bppr_jax.model.residual import Residual

# The noise's update takes the keys 0 and 1 that derive from a period's key.
FIRST_KERNEL_KEY = 2


def update_residual(
    sampler: Sampler,
    problem: Problem,
    problems: ReplicaProblems,
    key: Array,
    chain: ChainState,
    states: State,
    residuals: Float[Array, " n"],
    sigma: Array,
    gain: Array,
) -> ChainState:
    """Update the noise's unknowns and any sampled kernel, given the last sweep's results.

    `problem` is whitened by the rows' weights alone, and `problems` as the sweeps saw it. Those
    and the `states` are out of date afterwards, so the caller must build them again.
    """
    residual = sampler.structure.residual
    columns = jnp.moveaxis(states.columns, 1 + column_axis(problem), 1)
    if residual.noise.has_unknowns:  # in which case there is a single replica
        whitening, hyperparameters = take(
            (problems.by_replica, chain.hyperparameters), jnp.int32(0)
        )
        fit = CurrentFit(residuals, columns[0], states.factor.sqrt_covariance[0], sigma)
        unknowns = _update_noise(
            residual, problems.with_whitening(whitening), chain.unknowns, hyperparameters, fit, key
        )
        chain = chain._replace(unknowns=unknowns)
    if residual.hyperprior:
        old_sqrt_weights = problems.shared.data.sqrt_weights
        problem = residual.whiten_noise(problem, chain.unknowns)
        chain = _update_kernels(
            sampler, residual.hyperprior, problem, key, chain, columns, old_sqrt_weights, gain
        )
    return chain


def _update_noise(
    residual: Residual,
    problem: Problem,
    unknowns: NamedArrays,
    hyperparameters: Hyperparameters | None,
    fit: CurrentFit,
    key: Array,
) -> NamedArrays:
    """Return a chain's unknowns after one Markov step for those of the noise."""
    if not residual.gp:
        return residual.noise.update(problem, unknowns, fit, key)
    kernel = residual.kernel(problem, unknowns, hyperparameters)
    updated = residual.noise.update_beside_gp(problem, unknowns, fit, residual.gp, kernel, key)
    # Wait until there is a kernel. Before that, a feature that the terms miss would be taken for
    # noise, and the GP would never learn it.
    has_kernel = jnp.any(kernel.inverse_length_scales > 0)
    return unknowns | {
        name: jnp.where(has_kernel, updated[name], unknowns[name]) for name in updated
    }


def _update_kernels(
    sampler: Sampler,
    hyperprior: Hyperprior,
    problem: Problem,
    key: Array,
    chain: ChainState,
    whitened_columns: Float[Array, "replicas d n"],
    old_sqrt_weights: Float[Array, " n"],
    gain: Array,
) -> ChainState:
    """Return the chain after Metropolis and Hamiltonian steps on each replica's kernel and τ.

    `problem` is whitened for the updated noise alone. The columns are still whitened by each
    replica's GP, and by the rows' weights from before that update.
    """
    structure, data = sampler.structure, problem.data
    x, max_tau = data.x.T, structure.ridge_prior.max_tau(data.num_rows)
    reweighting = data.sqrt_weights / jnp.where(old_sqrt_weights > 0, old_sqrt_weights, 1.0)

    def update_replica(
        replica: Array,
        hyperparameters: Hyperparameters,
        hamiltonian: HamiltonianState | None,
        tau: Array,
        inverse_temperature: Array,
        whitened: Array,
    ) -> Any:
        # Undoing the whitening takes far less compiling than building the columns again.
        kernel = hyperprior.kernel(problem.prior, hyperparameters)
        cholesky = ExactSolver.factorise(kernel, x, old_sqrt_weights).cholesky
        columns = cholesky @ whitened.T * reweighting[:, None]
        kernel_data = KernelData(
            x=x,
            y=problem.whitened.y,
            sqrt_weights=data.sqrt_weights,
            columns=columns,
            noise_floor=structure.residual.noise_floor,
            known_variance=data.known_variance,
        )
        posterior = KernelPosterior.of(hyperprior, problem.prior, kernel_data, max_tau)
        if chain.num_replicas > 1:
            posterior = posterior._replace(inverse_temperature=inverse_temperature)
        replica_key = jax.random.fold_in(key, FIRST_KERNEL_KEY + replica)
        point = metropolis_steps(posterior, posterior.point(hyperparameters, tau), replica_key)
        if hamiltonian:
            trajectory_key = jax.random.fold_in(replica_key, 0)
            point, hamiltonian = hamiltonian_step(
                posterior, point, hamiltonian, gain, trajectory_key
            )
        _, tau = posterior.kernel_and_tau(point)
        return point.hyperparameters, hamiltonian, tau

    hyperparameters, hamiltonian, tau = map_batch(
        sampler,
        update_replica,
        jnp.arange(chain.num_replicas),
        chain.hyperparameters,
        chain.hamiltonian,
        chain.tau,
        inverse_temperatures(chain.ladder)[chain.ladder.rung],
        whitened_columns,
    )
    return chain._replace(hyperparameters=hyperparameters, hamiltonian=hamiltonian, tau=tau)
