"""Geweke's joint-distribution test of the whole sampler, with spline ridges and dummies.

Parameters drawn from the prior are a draw from the posterior of the data that they generate, so
running the sampler from them must not change the joint law of the two. The prior on σ is improper,
but every statistic here is free of scale, so data may be generated at σ = 1. With τ near zero the
likelihood is off, and the test becomes one of recovering the prior.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bppr_jax.mcmc import gibbs, step
from bppr_jax.mcmc.moves import tau as tau_moves
from bppr_jax.mcmc.noise import StepNoise
from bppr_jax.mcmc.state import State, build_state, no_ridges
from bppr_jax.mcmc.sweep import sweep
from bppr_jax.model.basis import Shape, build_block
from bppr_jax.model.problem import Problem
from bppr_jax.posterior.evaluate import evaluate
from tests import reference
from tests.sampling import Z_LIMIT, largest_shift, mixed_job, prior_ridges, statistics

pytestmark = pytest.mark.usefixtures("x64")

SWEEPS = 4
TAU_PRIORS = {"paper": (3, 15), "default": (3, 6), "background": (3, 6)}
# A row for each kind of residual: the options that give it, and a `Latent` to hold.
KERNEL = {
    "rates": np.r_[0.5, 1, 0.2, 1, 0.5, 0, 0, 0],
    "roughness": 1.3,
    "variances": np.r_[4.0, 1, 2],
}
MODELS = {
    "paper": ({"preset": "paper"}, {}),
    "default": ({"preset": "default"}, {}),
    "background": (
        {"preset": "default", "background": True},
        {f"kernel_{name}": value for name, value in KERNEL.items()},
    ),
}


def residual_root(problem, latent):
    """L, with L L' the residual's covariance over σ²."""
    covariance, x = np.eye(len(problem.y)), problem.x.T
    if latent:
        covariance += reference.background_covariance(latent.values(), x, x)
    return np.linalg.cholesky(covariance) * problem.rows[:, None]


def replicate(sampler, given, key, ridges, tau):
    """Generate y from the parameters, sample, and return what was before and what came after."""
    problem, latent, root = given
    structure, rows, n = sampler.structure, problem.rows, problem.num_rows
    keys = jax.random.split(key, 3 + SWEEPS)
    state = build_state(structure, problem, ridges, tau)
    valid = jnp.all(lax.map(lambda r: build_block(structure, problem, r).valid | ~r.active, ridges))
    beta = jax.random.normal(keys[0], state.response.shape)
    flat = structure.ridge_prior.flat_terms
    if not flat:
        valid &= structure.ridge_prior.allows(state.factor.root)
        beta = state.factor.root @ beta
    f = jnp.sqrt(tau) * (state.columns @ beta + jax.random.normal(keys[1]) / jnp.sqrt(1.0 * n))
    y = (f + root @ jax.random.normal(keys[2], rows.shape)) * rows
    mean = jnp.sum(y) / n
    centred = (y - mean) * rows
    origin = 0.0 * mean if flat else mean
    problem = problem._replace(y=centred, total=centred @ centred, origin=origin)
    problem = structure.residual.view(problem, latent, True)

    def one_sweep(state, key):
        state, info = sweep(sampler, problem, key, state, sampler.sweep_length, 1.0, -1.5)
        return state, info.draw

    end, draws = lax.scan(one_sweep, build_state(structure, problem, ridges, tau), keys[3:])
    sampled = mean + evaluate(jax.tree.map(lambda a: a[-1:], draws), problem.x.T)[0]

    def describe(f, sigma, tau):
        residual = (y - f) * rows / sigma
        return {
            "log sigma": jnp.log(sigma),
            "log tau": jnp.log(tau),
            "residual": residual @ residual,
            "level": jnp.sum(residual) ** 2,
            "residual along f": residual @ (f - jnp.sum(f * rows) / n) / sigma,
        }

    return valid, describe(f, 1.0, tau), describe(sampled, draws.sigma[-1], end.tau), end.ridges


def compile_replicates(sampler):
    return jax.jit(lambda problem, *each: lax.map(lambda e: replicate(sampler, problem, *e), each))


compiled_once = functools.cache(compile_replicates)


def joint_shift(preset, tau_prior, count, compile_=compiled_once):
    options, latent = MODELS[preset]
    job = mixed_job(**options, tau_shape=tau_prior[0], tau_scale=tau_prior[1], concentration=20)
    task = job.tasks()[0]
    given = task.problem, latent, residual_root(task.problem, latent)
    start = prior_ridges(job, count, seed=1)
    tau = tau_prior[1] / np.random.default_rng(2).gamma(tau_prior[0], size=count)
    keys = jax.random.split(jax.random.key(3), count)
    valid, before, after, end = jax.device_get(compile_(task.sampler)(given, keys, start, tau))
    # Singular states have prior probability zero, and only Zellner–Siow has any.
    assert valid.all() if preset != "paper" else 0.8 < valid.mean() < 1
    assert np.mean(start.size[valid] != end.size[valid]) > 0.3
    before, after = (
        {name: value[valid] for name, value in (numbers | statistics(ridges)).items()}
        for numbers, ridges in [(before, start), (after, end)]
    )
    assert all(np.isfinite(value).all() for value in after.values())
    return largest_shift(before, after)


@pytest.mark.parametrize("count", [2000, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("preset", TAU_PRIORS)
def test_sampler_keeps_the_joint_law_and_with_no_likelihood_the_prior(preset, count):
    for tau_prior in [TAU_PRIORS[preset], (1e4, 1e-6)]:
        z, name = joint_shift(preset, tau_prior, count)
        assert z < Z_LIMIT, (tau_prior, name)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize(
    ("module", "name", "factor"),
    [
        (step, "log_penalty_change", 0.8),
        (step, "log_fit", 1.2),
        (gibbs, "degrees_of_freedom", 1.05),
        (Problem, "log_prior_tau", 0.3),
    ],
)
def test_a_wrong_term_is_caught(monkeypatch, preset, module, name, factor):
    if (preset, name) == ("paper", "log_prior_tau"):
        pytest.skip("the Gibbs step that ends a sweep hides it; the walk has a test of its own")
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: factor * right(*arguments))
    assert joint_shift(preset, TAU_PRIORS[preset], 4000, compile_replicates)[0] > Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("field", ["mass", "offset", "total"])
def test_a_wrong_term_of_the_background_is_caught(monkeypatch, field):
    right = Problem.seen_through

    def wrong(problem, *arguments):
        return right(problem, *arguments)._replace(**{field: getattr(problem, field)})

    monkeypatch.setattr(Problem, "seen_through", wrong)
    assert joint_shift("background", (3, 6), 2000, compile_replicates)[0] > Z_LIMIT


@pytest.mark.parametrize(("shape", "invariant"), [(3.0, True), (2.5, False)])
def test_the_walk_of_tau_keeps_its_posterior_only_with_the_right_ratio(shape, invariant):
    task = mixed_job("paper", tau_shape=3, tau_scale=15).tasks()[0]
    structure, problem = task.sampler.structure, jax.tree.map(jnp.asarray, task.problem)
    y = task.problem.y[:48] + task.problem.origin
    grid, rng = np.exp(np.linspace(-2, 12, 2000)), np.random.default_rng(0)
    log_mass = np.array([reference.log_evidence(np.ones((48, 1)), y, tau) for tau in grid])
    mass = np.exp(log_mass - log_mass.max() - 3 * np.log(grid) - 15 / grid)
    before = rng.choice(grid, size=50_000, p=mass / mass.sum())
    state = jax.jit(build_state, static_argnums=0)(
        structure, problem, no_ridges(structure, (1,)), 1.0
    )

    def walk(tau, choice, normal):
        noise, used = StepNoise(choice, None, None, normal, None), problem._replace(tau_shape=shape)
        return tau_moves.walk_tau(structure, used, state._replace(tau=tau), noise, 1.0).tau

    after = jax.jit(jax.vmap(walk))(before, rng.random((50_000, 4)), rng.normal(size=(50_000, 1)))
    z, _ = largest_shift({"tau": np.log(before)}, {"tau": np.log(np.asarray(after))})
    assert (z < Z_LIMIT) == invariant


@pytest.mark.parametrize(("share", "invariant"), [(1.0, True), (0.5, False)])
def test_the_trade_of_tau_keeps_the_prior_only_with_the_right_ratio(share, invariant):
    """It leaves τ times each squared scale, and so the likelihood, as it is."""
    job = mixed_job("default")
    task, rng = job.tasks()[0], np.random.default_rng(0)
    structure, ridges = task.sampler.structure, prior_ridges(job, 20_000, seed=0)
    problem = task.problem._replace(tau_shape=3.0 * share, tau_scale=6.0 * share)
    before = 6 / rng.gamma(3, size=20_000)

    def trade(ridges, tau, uniform):
        state = State(ridges, tau, Shape(None, None, None, 1.0, None), 1.0, 1.0, 1.0, None)
        state = tau_moves.trade_tau(structure, problem, state, uniform)
        return state.ridges, state.tau, state.columns

    moved, after, factor = jax.jit(jax.vmap(trade))(ridges, before, rng.random((20_000, 2)))
    np.testing.assert_allclose(after * factor**2, before)
    shift = np.log(np.asarray(factor))[:, None] * ridges.active
    np.testing.assert_allclose(6 * (moved.scale - ridges.scale), shift, atol=1e-12)
    assert np.mean(after != before) > 0.1

    def describe(ridges, tau):
        return statistics(ridges) | {"log tau": np.log(tau), "spread": np.log(tau / 2) ** 2}

    z, _ = largest_shift(describe(ridges, before), describe(moved, np.asarray(after)))
    assert (z < Z_LIMIT) == invariant
