"""The sampled kernel: its steps against the prior, and their tempered target."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bppr_jax.mcmc.gp import hamiltonian, metropolis
from bppr_jax.mcmc.gp.hamiltonian import HamiltonianState, hamiltonian_step
from bppr_jax.mcmc.gp.metropolis import metropolis_steps
from bppr_jax.mcmc.state import build_columns, build_state
from bppr_jax.model.gp.evidence import KernelData, log_evidence
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.posterior import KernelPosterior, Point
from bppr_jax.model.likelihood import log_fit
from tests.sampling import (
    Z_LIMIT,
    kernel_statistics,
    largest_shift,
    mixed_job,
    prior_kernel,
    prior_terms,
)

pytestmark = pytest.mark.usefixtures("x64")

HYPERPRIOR, STATES = Hyperprior(steps=300, leapfrog_steps=10, max_trace=np.inf), 4000


@functools.cache
def prior_points():
    """Return independent draws of the hyperparameters and τ, stacked."""
    rng = np.random.default_rng(0)
    hyperparameters = jax.tree.map(
        lambda *each: np.stack(each), *(prior_kernel(HYPERPRIOR, rng) for _ in range(STATES))
    )
    return Point(hyperparameters, np.log(6 / rng.gamma(3, size=STATES)))


def posterior_with(log_likelihood, hyperprior=HYPERPRIOR):
    """Return a posterior in which a function of the kernel and τ stands for the evidence."""

    class Posterior(KernelPosterior):
        def log_evidence(self, kernel, tau):
            return log_likelihood(kernel, tau)

    job = mixed_job(options={"background": True}, tau_shape=3, tau_scale=6)
    problem = job.tasks()[0].problem
    data, prior = problem.data, problem.prior
    rows = KernelData(data.x.T, data.target, data.sqrt_weights, np.zeros((64, 1)), 0.0)
    return Posterior.of(hyperprior, jax.tree.map(jnp.asarray, prior), rows, jnp.inf)


def trajectories(posterior, point, key):
    """Take a few Hamiltonian steps, with unequal masses."""
    state = HamiltonianState.initial(point.num_coordinates)
    state = state._replace(
        log_step_size=np.log(0.4), mass=np.geomspace(1, 4, point.num_coordinates)
    )

    def step(point, key):
        return hamiltonian_step(posterior, point, state, 0.0, key)[0], None

    return jax.lax.scan(step, point, jax.random.split(key, 4))[0]


def shift_with_no_likelihood(update):
    posterior, before = posterior_with(lambda kernel, tau: 0.0), prior_points()

    def describe(point):
        tau = point.log_relative_tau
        return kernel_statistics(point.hyperparameters) | {"tau": tau, "tau squared": tau**2}

    keys = jax.random.split(jax.random.key(0), STATES)
    after = jax.device_get(jax.jit(jax.vmap(functools.partial(update, posterior)))(before, keys))
    assert np.mean(after.log_relative_tau != before.log_relative_tau) > 0.8
    return largest_shift(describe(before), describe(after))


@pytest.mark.parametrize("update", [metropolis_steps, trajectories])
def test_the_steps_keep_the_prior(update):
    z, name = shift_with_no_likelihood(update)
    assert z < Z_LIMIT, name


def test_a_stretch_without_its_jacobian_is_caught(monkeypatch):
    right = metropolis._Proposal.apply
    monkeypatch.setattr(metropolis._Proposal, "apply", lambda *given: (right(*given)[0], 0.0))
    assert shift_with_no_likelihood(metropolis_steps)[0] > Z_LIMIT


def test_a_wrong_kinetic_energy_is_caught(monkeypatch):
    right = hamiltonian.kinetic_energy
    monkeypatch.setattr(hamiltonian, "kinetic_energy", lambda momentum: 1.2 * right(momentum))
    assert shift_with_no_likelihood(trajectories)[0] > Z_LIMIT


@pytest.mark.compiles
@pytest.mark.parametrize("update", [metropolis_steps, trajectories])
def test_a_state_that_cannot_be_factorised_is_not_left_for_any_that_can(update):
    start = jax.tree.map(lambda a: jnp.asarray(a[0]), prior_points())

    def anywhere_but_the_start(kernel, tau):
        at_start = jnp.isclose(kernel.roughness, jnp.exp(start.hyperparameters.log_roughness))
        return jnp.where(at_start, jnp.nan, -1e6)

    move = jax.jit(functools.partial(update, posterior_with(anywhere_but_the_start)))
    jax.tree.map(np.testing.assert_array_equal, move(start, jax.random.key(0)), start)


@pytest.mark.compiles
def test_steps_that_spare_a_factorisation_go_where_the_others_would(monkeypatch):
    x, calls = np.random.default_rng(0).normal(size=(3, 16)), []

    def log_likelihood(kernel, tau):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(jnp.sin(kernel(x, x) + tau))

    # Rounding makes τ differ from step to step beside a large GP, so these stay small.
    hyperprior = replace(HYPERPRIOR, log_variance_edges=(-5.0, -3.0, 1.0, 5.0))
    posterior = posterior_with(log_likelihood, hyperprior)
    is_small = prior_points().hyperparameters.log_variance < 5
    points = jax.tree.map(lambda a: a[is_small][:20], prior_points())

    def run():
        calls.clear()
        result = jax.lax.map(lambda p: metropolis_steps(posterior, p, jax.random.key(0)), points)
        result = jax.device_get(result)
        jax.effects_barrier()
        return result, len(calls)

    spared, fewer = run()
    monkeypatch.setattr(Kernel, "differs_from", lambda *_: True)
    whole, more = run()
    jax.tree.map(np.testing.assert_allclose, spared, whole)
    assert fewer < 0.9 * more


@pytest.mark.compiles
@pytest.mark.parametrize("inverse_temperature", [1.0, 0.4])
def test_the_kernel_and_the_ridges_have_one_target_at_any_temperature(inverse_temperature):
    job = mixed_job(options={"background": True, "weights": np.geomspace(0.3, 3, 48)})
    task = job.tasks()[0]
    structure, problem = task.sampler.structure, jax.tree.map(jnp.asarray, task.problem)
    residual = structure.residual

    def both(ridges, hyperparameters, tau):
        whitened_problem = residual.whiten_gp(problem, {}, hyperparameters, True)
        state = build_state(structure, whitened_problem, ridges, tau)
        swapped = (
            log_fit(structure, whitened_problem, state.factor.effects, tau)
            - whitened_problem.whitened.log_det / 2
        )
        penalty = jnp.linalg.slogdet(jnp.eye(len(state.gram)) + tau * state.gram)[1] + jnp.log(
            whitened_problem.whitened.total_precision
        )
        columns = build_columns(structure, problem, ridges)[1].T
        sample = KernelData(
            problem.data.x.T,
            problem.whitened.y,
            problem.data.sqrt_weights,
            columns,
            residual.noise_floor,
        )
        kernel = residual.kernel(problem, {}, hyperparameters)
        result = log_evidence(sample, columns @ columns.T, kernel, tau, inverse_temperature)
        return result, inverse_temperature * swapped - penalty / 2

    is_small = prior_points().hyperparameters.log_variance < 8
    hyperparameters, log_relative_tau = jax.tree.map(lambda a: a[is_small][:20], prior_points())
    tau = np.exp(log_relative_tau) * (1 + np.exp(hyperparameters.log_variance))
    states = prior_terms(job, 20, seed=0), hyperparameters, tau
    result, expected = jax.jit(lambda each: jax.lax.map(lambda one: both(*one), each))(states)
    assert np.ptp(result) > 5 and np.ptp(result - expected) < 1e-6
