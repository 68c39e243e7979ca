"""The sampled kernel: its steps against the prior, their tempered target, and whole fits."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bppr_jax as bppr
from bppr_jax.config import presets
from bppr_jax.mcmc.gp import metropolis
from bppr_jax.mcmc.gp.metropolis import update_hyperparameters
from bppr_jax.mcmc.initialisation.start import initial_hyperparameters
from bppr_jax.mcmc.state import build_columns, build_state, take
from bppr_jax.model.draw import make_draw
from bppr_jax.model.gp.evidence import KernelData, tempered_log_evidence
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.likelihood import log_fit
from bppr_jax.posterior.function.terms import trace_terms
from tests import reference
from tests.sampling import (
    WEIGHTS,
    Z_LIMIT,
    kernel_statistics,
    largest_shift,
    mixed_inputs,
    mixed_job,
    prior_kernel,
    prior_terms,
)

pytestmark = pytest.mark.usefixtures("x64")

HYPERPRIOR, STATES = Hyperprior(steps=300), 4000


@functools.cache
def prior_states():
    rng = np.random.default_rng(0)
    hyperparameters = jax.tree.map(
        lambda *each: np.stack(each), *(prior_kernel(HYPERPRIOR, rng) for _ in range(STATES))
    )
    sizes = np.where(hyperparameters.log_variance > -3, np.exp(hyperparameters.log_variance), 0)
    return hyperparameters, (1 + sizes) * 6 / rng.gamma(3, size=STATES)


def shift_with_no_likelihood():
    problem = mixed_job(tau_shape=3, tau_scale=6).tasks()[0].problem
    constants = replace(HYPERPRIOR, max_trace=np.inf)

    def move(hyperparameters, tau, key):
        return update_hyperparameters(
            constants, problem, hyperparameters, tau, jnp.inf, lambda kernel, tau: 0.0, key
        )

    def describe(hyperparameters, tau):
        ratio = np.log(
            tau
            / (
                1
                + np.where(
                    hyperparameters.log_variance > -3, np.exp(hyperparameters.log_variance), 0
                )
            )
        )
        return kernel_statistics(hyperparameters) | {"tau": ratio, "tau squared": ratio**2}

    keys = jax.random.split(jax.random.key(0), STATES)
    after = jax.device_get(jax.jit(jax.vmap(move))(*prior_states(), keys))
    assert np.mean(after[0].included != prior_states()[0].included) > 0.1
    return largest_shift(describe(*prior_states()), describe(*after))


def test_the_steps_keep_the_prior():
    z, name = shift_with_no_likelihood()
    assert z < Z_LIMIT, name


def test_a_state_that_cannot_be_factorised_is_not_left_for_any_that_can():
    task = mixed_job(options={"background": True}).tasks()[0]
    kernels = task.sampler.structure.residual.hyperprior
    problem, hyperparameters = jax.tree.map(
        jnp.asarray, (task.problem, initial_hyperparameters(task.problem))
    )

    def rough_only(kernel, tau):
        return jnp.where(kernel.inverse_length_scales.max() > 1, -1e6, jnp.nan)

    after = update_hyperparameters(
        kernels, problem, hyperparameters, jnp.ones(()), 1e6, rough_only, jax.random.key(0)
    )[0]
    np.testing.assert_array_equal(
        after.log_inverse_length_scales, hyperparameters.log_inverse_length_scales
    )


def test_steps_that_spare_a_factorisation_go_where_the_others_would(monkeypatch):
    problem, calls = mixed_job(tau_shape=3, tau_scale=6).tasks()[0].problem, []

    def log_evidence(kernel, tau):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(jnp.sin(kernel(problem.data.x.T[:3], problem.data.x.T[:3]) + tau))

    def run():
        def move(state):
            return update_hyperparameters(
                HYPERPRIOR, problem, *state, jnp.inf, log_evidence, jax.random.key(0)
            )

        calls.clear()
        result = jax.device_get(jax.lax.map(move, jax.tree.map(lambda a: a[:20], prior_states())))
        jax.effects_barrier()
        return result, len(calls)

    spared, fewer = run()
    monkeypatch.setattr(Kernel, "differs_from", lambda *_: True)
    whole, more = run()
    jax.tree.map(np.testing.assert_array_equal, spared, whole)
    assert fewer < 0.9 * more


def test_a_stretch_without_its_jacobian_is_caught(monkeypatch):
    right = metropolis._Proposal.apply
    monkeypatch.setattr(metropolis._Proposal, "apply", lambda *given: (right(*given)[0], 0.0))
    assert shift_with_no_likelihood()[0] > Z_LIMIT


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
        result = tempered_log_evidence(
            sample, columns @ columns.T, inverse_temperature, kernel, tau
        )
        return result, inverse_temperature * swapped - penalty / 2

    hyperparameters, tau = jax.tree.map(
        lambda a: a[prior_states()[0].log_variance < 8][:20], prior_states()
    )
    states = prior_terms(job, 20, seed=0), hyperparameters, tau
    result, expected = jax.jit(lambda each: jax.lax.map(lambda one: both(*one), each))(states)
    assert np.ptp(result) > 5 and np.ptp(result - expected) < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning", "ignore:.*press against")
def test_simulation_based_calibration_of_f_and_the_length_scales(monkeypatch):
    """Whole fits from their own start. The prior on σ is free of scale, so the truth may be 1."""
    constants = {
        "log_variance_edges": (-5.0, -3.0, 2.0, 6.0)
    }  # more would reach the floor on the noise
    monkeypatch.setattr(presets, "Hyperprior", functools.partial(Hyperprior, **constants))
    settings = {"mean_ridges": 1, "max_ridges": 4, "max_inputs": 3, "input_weights": WEIGHTS}
    settings |= {"tau_shape": 3, "tau_scale": 3, "num_basis": 8}
    job, rng, count = (
        mixed_job(options={"background": True}, **settings),
        np.random.default_rng(0),
        400,
    )
    task, X, new = job.tasks()[0], mixed_inputs(), mixed_inputs(2, seed=1)
    structure, kernels = task.sampler.structure, task.sampler.structure.residual.hyperprior
    problem, design = (
        jax.tree.map(jnp.asarray, task.problem),
        job.inputs.encode(np.vstack([X, new])),
    )

    @jax.jit
    def ridge_sum(ridges, beta):
        shapes = build_columns(structure, problem, ridges)[0]
        draw = make_draw(structure, ridges, shapes, beta, 0.0, 1.0, 1.0)
        one_draw = jax.tree.map(lambda a: jnp.asarray(a)[None], draw)
        return trace_terms(one_draw, jnp.asarray(design))[0]

    truths, all_ridges = [], prior_terms(job, count, seed=0)
    for i in range(count):
        hyperparameters = prior_kernel(kernels, rng)
        kernel, tau = (
            kernels.kernel(problem, hyperparameters),
            (1 + np.exp(hyperparameters.log_variance)) * 3 / rng.gamma(3),
        )
        covariance = reference.background_covariance(kernel, design, design)
        f = rng.multivariate_normal(np.zeros(50), covariance, check_valid="ignore")
        f += np.asarray(ridge_sum(take(all_ridges, i), np.sqrt(tau) * rng.normal(size=32)))
        truths.append((f, np.asarray(kernel.inverse_length_scales)))
    ranks, options = [], {"background": True, "num_chains": 1, "progress_bar": False}
    # With one seed, as in a batch, the fits would share their Monte Carlo errors.
    for seed, (f, scales) in enumerate(truths):
        y = f[:48] + rng.normal(size=48)
        fit = bppr.fit(X, y, prior=bppr.Prior(**settings), seed=seed, **options)
        drawn = (
            fit.predict_draws(np.vstack([X[-1:], new]))[0],
            fit._posterior.function.kernels(0).inverse_length_scales,
        )
        errors = np.hstack([drawn[0] - f[47:], drawn[1][:, :3] - scales[:3]])
        # Five draws share a kernel. The truth takes a random place among those that it ties with.
        errors = errors[::5]
        place = np.sum(errors < 0, axis=0) + rng.random(6) * (1 + np.sum(errors == 0, axis=0))
        ranks.append(place / (len(errors) + 1))
    assert stats.kstest(np.array(ranks), "uniform").pvalue.min() > 1e-3
    coverage = np.mean(np.abs(np.array(ranks) - 0.5) < 0.45, axis=0)
    # One chain's 20 kernels are correlated, which narrows the intervals of their length scales.
    assert 0.86 < coverage[:3].mean() < 0.94 and 0.8 < coverage[3:].mean() < 0.94
