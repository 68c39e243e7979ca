"""Geweke's joint-distribution test of the whole sampler, with spline ridges and dummies.

Parameters drawn from the prior are a draw from the posterior of the data that they generate, so
running the sampler from them must not change the joint law of the two. The prior on σ is improper,
but every statistic here is free of scale, so data may be generated at σ = 1. With τ near zero the
likelihood is off, and the test becomes one of recovering the prior.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import log_ndtr

from bppr_jax.mcmc import gibbs, step
from bppr_jax.mcmc import residual as residual_steps
from bppr_jax.mcmc.chain import initial_chain
from bppr_jax.mcmc.moves import boxes as box_moves
from bppr_jax.mcmc.moves import tau as tau_moves
from bppr_jax.mcmc.randomness import StepNoise
from bppr_jax.mcmc.state import State, build_state, no_ridges, take
from bppr_jax.model.basis import Shape, build_block
from bppr_jax.model.gp.evidence import Sample, evidence
from bppr_jax.model.gp.exact import Exact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import Background
from bppr_jax.model.gp.sampling import KernelSampler
from bppr_jax.model.noise import (
    Censored,
    Heteroscedastic,
    Probit,
    Student,
    probit,
    student,
)
from bppr_jax.model.noise import latent as latent_noise
from bppr_jax.model.problem import Problem
from bppr_jax.posterior.function.ridges import evaluate
from bppr_jax.run.engine.program import run_chunk
from tests import reference
from tests.sampling import (
    Z_LIMIT,
    kernel_statistics,
    largest_shift,
    mixed_job,
    prior_kernel,
    prior_ridges,
    statistics,
)

pytestmark = pytest.mark.usefixtures("x64")

SWEEPS = 4
TAU_PRIORS = {"paper": (3, 15), "default": (3, 6)}
KERNEL = {
    "kernel_rates": np.r_[0.5, 1, 0.2, 1, 0.5, 0, 0, 0],
    "kernel_roughness": 1.3,
    "kernel_variances": np.r_[4.0, 1, 2],
}
SDS = np.geomspace(0.3, 3, 48)


def plain_noise(job, problem, rng):
    return {}, rng.normal(size=64) / np.where(problem.rows > 0, problem.root, np.inf)


@functools.cache
def kernel_root(job, process):
    x = job.problems()[1][0].x.T
    cell = np.argsort(np.ravel(cells := process.cells(Kernel.from_named(KERNEL), jnp.array(x))))
    cell //= cells.shape[1]
    covariance = reference.background_covariance(KERNEL.values(), x, x) * (cell == cell[:, None])
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(64))


def student_noise(job, problem, rng):
    nu = next(nu for nu in rng.gamma(2, 10, size=20) if nu > 2)
    precisions = rng.gamma(nu / 2, 2 / nu, size=64)
    latent = {"student_nu": nu, "student_precisions": precisions}
    return latent, plain_noise(job, problem, rng)[1] / np.sqrt(precisions)


def varying_noise(job, problem, rng):
    ridges = rng.normal(size=(6, 11)) * (np.arange(11) < 8)
    weights = np.sinh(3 * ridges[:, 3:])
    u = weights @ problem.x / np.linalg.norm(weights, axis=1, keepdims=True)
    height, place, steepness = ridges.T[:3, :, None]
    g = np.sum(height**3 / 4 * np.tanh(np.exp(0.8 * steepness) * (u - place)), axis=0)
    sd = np.exp(np.clip(g - g[:48].mean(), -10, 10) / 2)
    return {"variance_ridges": ridges}, sd * plain_noise(job, problem, rng)[1]


WHOLE, IN_CELLS = Background(), Background(exact_rows=0, neighbours=0, cell_rows=16)


def with_background(draw_noise, process=WHOLE):
    def both(job, problem, rng):
        latent, noise = draw_noise(job, problem, rng)
        return latent | KERNEL, noise + kernel_root(job, process) @ rng.normal(size=64)

    return both


# A larger background would reach the floor on the noise, and the bound on τ.
KERNELS = KernelSampler(steps=30, log_sizes=(-5.0, -3.0, 1.0, 5.0))


def with_sampled_kernel(draw_noise):
    def both(job, problem, rng):
        latent, noise = draw_noise(job, problem, rng)
        return latent | {"own": prior_kernel(KERNELS, rng), "normal": rng.normal(size=64)}, noise

    return both


BEHIND = {"background": True, "weights": SDS}
LIMITS = {"limits": (-1e3, 1e3)}  # each replicate has its own
# A row for each kind of residual: the options that give it, and a draw of its `Latent` and noise.
MODELS = {
    "paper": ({"preset": "paper"}, plain_noise),
    "paper, weighted": ({"preset": "paper", "weights": SDS**-2}, plain_noise),
    "default": ({}, plain_noise),
    "boxes": ({}, plain_noise),
    "boxes, background": (BEHIND, with_background(plain_noise)),
    "boxes, sampled kernel": (BEHIND, with_sampled_kernel(plain_noise)),
    "known noise": ({"noise_sd": SDS}, plain_noise),
    "background": ({"background": True}, with_background(plain_noise)),
    "background, weighted": (BEHIND, with_background(plain_noise)),
    "student": ({"likelihood": "student", "weights": SDS}, student_noise),
    "heteroscedastic": ({"likelihood": "heteroscedastic", "weights": SDS}, varying_noise),
    "student, background": (BEHIND | {"likelihood": "student"}, with_background(student_noise)),
    "heteroscedastic, background": (
        BEHIND | {"likelihood": "heteroscedastic"},
        with_background(varying_noise),
    ),
    "bernoulli": ({"likelihood": "bernoulli"}, plain_noise),
    "student, in cells": (
        BEHIND | {"likelihood": "student"},
        with_background(student_noise, IN_CELLS),
    ),
    "bernoulli, background": (
        {"likelihood": "bernoulli", "background": True},
        with_background(plain_noise),
    ),
    "limits": (LIMITS | {"weights": SDS}, plain_noise),
    "limits, in cells": (BEHIND | LIMITS, with_background(plain_noise, IN_CELLS)),
    "sampled kernel, limits": (BEHIND | LIMITS, with_sampled_kernel(plain_noise)),
    "sampled kernel": (BEHIND, with_sampled_kernel(plain_noise)),
    "sampled kernel, known noise": (
        {"background": True, "noise_sd": SDS},
        with_sampled_kernel(plain_noise),
    ),
    "sampled kernel, student": (
        BEHIND | {"likelihood": "student"},
        with_sampled_kernel(student_noise),
    ),
    "sampled kernel, heteroscedastic": (
        BEHIND | {"likelihood": "heteroscedastic"},
        with_sampled_kernel(varying_noise),
    ),
}
USUAL = ["paper", "paper, weighted", "boxes", "known noise", "background, weighted"]
USUAL += ["student", "heteroscedastic", "bernoulli", "sampled kernel, limits"]


def replicate(sampler, problem, key, chain, noise):
    """Generate y from the parameters, sample, and return what was before and what came after."""
    structure, rows, n = sampler.structure, problem.rows, problem.num_rows
    keys = jax.random.split(key, 3)
    if chain.kernels:
        own, x, latent = take(chain.kernels, 0), problem.x.T, dict(chain.latent)
        sizes, axes = jnp.linalg.eigh(KERNELS.kernel(problem, own)(x, x))
        noise += axes @ (jnp.sqrt(jnp.maximum(sizes, 0)) * latent.pop("normal"))
        chain = chain._replace(tau=chain.tau * (1 + KERNELS.size(problem, own)), latent=latent)
    ridges, tau = take((chain.ridges, chain.tau), 0)
    state = build_state(structure, problem, ridges, tau)
    beta, valid = jax.random.normal(keys[0], state.response.shape), True
    flat = structure.ridge_prior.flat_terms
    if structure.boxes or not flat:
        blocks = lax.map(lambda r: build_block(structure, problem, r).valid | ~r.active, ridges)
        valid = jnp.all(blocks) & structure.ridge_prior.allows(state.factor.root)
    if not flat:
        beta = state.factor.root @ beta
    columns = state.columns / jnp.where(rows > 0, problem.root, 1.0)[:, None]
    f = jnp.sqrt(tau) * (columns @ beta + jax.random.normal(keys[1]) / jnp.sqrt(1.0 * n))
    weight, binary = 1.0, isinstance(structure.residual.noise, Probit)
    if binary:
        # Under its flat prior, the intercept is anywhere that leaves a row in each class.
        lowest, highest = (bound((f + noise)[:48]) for bound in (jnp.min, jnp.max))
        weight = highest - lowest
        f -= lowest + weight * jax.random.uniform(jax.random.fold_in(keys[1], 1))
        chain = chain._replace(latent=chain.latent | {"latent_response": (f + noise) * rows})
    y = (f + noise) * rows
    if isinstance(structure.residual.noise, Censored):
        # Limits that follow the other rows leave the model as free of scale and level as it was.
        middle, spread = y[:12].mean(), y[:12].std()
        clipped = jnp.where(jnp.arange(64) < 12, y, jnp.clip(y, middle, middle + spread)) * rows
        chain, y = chain._replace(latent=chain.latent | {"excess": y - clipped}), clipped
    problem = problem._replace(target=y, known_variance=jnp.sign(problem.known_variance))
    problem = problem.seen_through(problem.whitening, 0.0)
    problem = problem._replace(origin=(1 - flat) * problem.offset)
    sweeps = (
        jnp.arange(SWEEPS),
        jnp.full(SWEEPS, sampler.sweep_length, jnp.int32),
        jnp.zeros(SWEEPS),
    )
    end, info = run_chunk(sampler, sweeps, problem, jax.random.key_data(keys[2]), chain)
    sampled = evaluate(jax.tree.map(lambda a: a[-1:], info.draw), problem.x.T)[0]

    def describe(f, sigma, tau, latent):
        if binary:
            side, z = jnp.sign(y), latent["latent_response"]
            # z is last drawn with a β of its own, so no statistic may join it to the kept f.
            found = {"margin": jnp.tanh(side @ f / 48), "fit": jnp.sum(log_ndtr(side * f) * rows)}
            found |= {"latent": jnp.log(z @ z), "latent spread": jnp.log(jnp.var(z[:48]))}
            found["latent near zero"] = jnp.sum(jnp.exp(-4 * z**2) * rows)
        else:
            residual = (y - f) * problem.root / sigma
            found = {
                "log sigma": jnp.log(sigma),
                "residual": jnp.log(residual @ residual),
                "level": jnp.log1p(jnp.sum(residual) ** 2),
                "residual along f": jnp.arcsinh(residual @ (f - jnp.sum(f * rows) / n) / sigma),
            }
            if "excess" in latent:  # which is last drawn apart from the kept f, as z is
                excess, z = latent["excess"] / sigma, (y + latent["excess"]) * problem.root / sigma
                found["excess"] = jnp.log1p(excess @ excess)
                found["excess near zero"] = jnp.sum(jnp.exp(-4 * excess**2))
                found["roughness"] = jnp.log(jnp.sum(jnp.diff(z[:48]) ** 2))
            if "student_nu" in latent:
                scaled = jnp.log(residual**2 @ latent["student_precisions"])
                log_nu = jnp.log(latent["student_nu"])
                found |= {"log nu": log_nu, "spread of nu": (log_nu - 2.7) ** 2, "scaled": scaled}
            if "variance_ridges" in latent:
                squares = jnp.sum(latent["variance_ridges"] ** 2, axis=0)
                found |= {f"unknown {i}": squares[i] for i in range(5)}
        return found | {"log tau": jnp.log(tau)}

    before = describe(f, 1.0, tau, chain.latent)
    after = describe(sampled, info.draw.sigma[-1], end.tau[0], end.latent)
    if chain.kernels:
        # These tie the kernel to the data, where the others only see its law alone.
        sample = Sample(problem.x.T, problem.y, problem.root, None, 0.0)
        for found, own in [(before, chain.kernels), (after, end.kernels)]:
            value = evidence(sample, KERNELS.kernel(problem, take(own, 0)), 0.0).value
            found["evidence"] = value
    return valid, weight, before, after, *take((end.ridges, end.kernels), 0)


def compile_replicates(sampler):
    return jax.jit(lambda problem, *each: lax.map(lambda e: replicate(sampler, problem, *e), each))


compiled_once = functools.cache(compile_replicates)


def joint_shift(model, tau_prior, count, compile_=compiled_once):
    options, draw_noise = MODELS[model]
    job = mixed_job(
        options=options,
        boxes=1.0 * ("boxes" in model),
        tau_shape=tau_prior[0],
        tau_scale=tau_prior[1],
        concentration=20,
    )
    task, rng = job.tasks()[0], np.random.default_rng(2)
    start, tau = (
        prior_ridges(job, count, seed=1),
        tau_prior[1] / rng.gamma(tau_prior[0], size=count),
    )
    structure, residual = task.sampler.structure, task.sampler.structure.residual
    if residual.background:
        background = Background(sampler=KERNELS if "sampled" in model else None)
        residual = replace(residual, background=IN_CELLS if "cells" in model else background)
    structure = structure._replace(residual=replace(residual, period=min(residual.period, 2)))
    empty = initial_chain(structure, task.problem, 1)._replace(log_step=np.r_[-1.5])
    drawn = [draw_noise(job, task.problem, rng) for _ in range(count)]
    latent, noise = jax.tree.map(lambda *each: np.stack(each), *drawn)
    kernels = latent.pop("own", None)
    ridges, own = jax.tree.map(lambda a: a[:, None], (start, kernels))
    chains = jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), empty)._replace(
        ridges=ridges, tau=tau[:, None], latent=latent, kernels=own
    )
    keys = jax.random.split(jax.random.key(3), count)
    results = compile_(task.sampler._replace(structure=structure))(
        task.problem, keys, chains, noise
    )
    valid, weight, before, after, end, ended = jax.device_get(results)
    if kernels:
        assert np.mean(kernels.log_rates != ended.log_rates) > 0.5
        before, after = before | kernel_statistics(kernels), after | kernel_statistics(ended)
    # Singular states under Zellner–Siow, and boxes of too few rows, have prior probability zero.
    least = 0.8 if "paper" in model else 0.5 if "boxes" in model else None
    assert least < valid.mean() < 1 if least else valid.all()
    assert np.mean(start.size[valid] != end.size[valid]) > 0.3
    before, after = (
        {name: (weight * value)[valid] for name, value in (numbers | statistics(ridges)).items()}
        for numbers, ridges in [(before, start), (after, end)]
    )
    assert all(np.isfinite(value).all() for value in after.values())
    return largest_shift(before, after)


def replicates(model):
    """The default's faint ridges show a wrong term less clearly, so it is tested harder."""
    return 8000 if model == "default" else 4000


@pytest.mark.parametrize(
    ("model", "count"),
    [pytest.param(model, 1000, marks=pytest.mark.compiles) for model in USUAL]
    + [pytest.param(model, replicates(model), marks=pytest.mark.slow) for model in MODELS],
)
def test_sampler_keeps_the_joint_law_and_with_no_likelihood_the_prior(model, count):
    for tau_prior in [TAU_PRIORS["paper" if "paper" in model else "default"], (1e4, 1e-6)]:
        z, name = joint_shift(model, tau_prior, count)
        assert z < Z_LIMIT, (tau_prior, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "owner", "name", "factor"),
    [
        ("boxes", box_moves, "only_if", 0.2),
        ("known noise", step, "log_fit", 1.3),
        ("student", Student, "log_posterior", 0.5),
        ("student", student, "gamma", 1.1),
        ("heteroscedastic", Heteroscedastic, "log_likelihood", 1.5),
        ("student, background", Background, "draw_noise", 1.15),
        ("sampled kernel", residual_steps, "tempered_evidence", 0.5),
        ("sampled kernel", Exact, "log_det", 0.9),
        ("sampled kernel", KernelSampler, "log_prior", 1.3),
        ("bernoulli", Probit, "positive_normal", 1.05),
        ("bernoulli", probit, "gamma", 1.05),
        ("limits", latent_noise, "normals", 1.1),
    ],
)
def test_a_wrong_term_of_a_likelihood_is_caught(monkeypatch, model, owner, name, factor):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: factor * right(*given, **named))
    assert joint_shift(model, (3, 6), 2000, compile_replicates)[0] > Z_LIMIT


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
    monkeypatch.setattr(module, name, lambda *given, **named: factor * right(*given, **named))
    z, _ = joint_shift(preset, TAU_PRIORS[preset], replicates(preset), compile_replicates)
    assert z > Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("field", ["mass", "offset", "total"])
def test_a_wrong_term_of_the_background_is_caught(monkeypatch, field):
    right = Problem.seen_through

    def wrong(problem, whitening, noise_floor):
        seen = right(problem, whitening, noise_floor)
        return seen._replace(**{field: getattr(problem, field)}) if noise_floor else seen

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
