"""Geweke's joint-distribution test of the whole sampler, with spline ridges and dummies.

Parameters drawn from the prior are a draw from the posterior of the data that they generate, so
running the sampler from them must not change their joint distribution. The prior on σ is improper,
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
from bppr_jax.mcmc.chunk import run_chunk
from bppr_jax.mcmc.gp import hamiltonian
from bppr_jax.mcmc.initialisation.start import empty_chain
from bppr_jax.mcmc.moves import proposal
from bppr_jax.mcmc.moves import tau as tau_moves
from bppr_jax.mcmc.plan import SweepSettings
from bppr_jax.mcmc.randomness import TauWalkRandoms
from bppr_jax.mcmc.state import State, build_state, take
from bppr_jax.model.basis import BlockSpec, build_block
from bppr_jax.model.gp.evidence import KernelData, log_evidence
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.posterior import KernelPosterior
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.noise import NOISES, Censored, Heteroscedastic, Probit, Student, probit, student
from bppr_jax.model.noise import latent as latent_noise
from bppr_jax.model.problem import PriorArrays, Problem
from bppr_jax.model.terms import Term
from bppr_jax.posterior.function.terms import trace_terms
from tests import reference
from tests.sampling import (
    COLUMNS_BESIDE_GP,
    LOW_NOISE_EDGES,
    Z_LIMIT,
    kernel_statistics,
    largest_shift,
    mixed_job,
    prior_kernel,
    prior_terms,
    statistics,
)

pytestmark = pytest.mark.usefixtures("x64")

SWEEPS = 4
TAU_PRIORS = {"paper": (3, 15), "default": (3, 6)}
IS_INPUT = np.arange(COLUMNS_BESIDE_GP) < 5
KERNEL = Kernel(
    inverse_length_scales=IS_INPUT * np.resize([0.5, 1, 0.2, 1, 0.5], COLUMNS_BESIDE_GP),
    roughness=1.3,
    variances=np.r_[4.0, 1, 2],
    projections=IS_INPUT[:, None] * np.resize([0.3, -0.2, 0.1], (COLUMNS_BESIDE_GP, 2)),
    warps=0.3 * IS_INPUT,
    amplitude_slopes=-0.1 * IS_INPUT,
)
SDS = np.geomspace(0.3, 3, 48)


def plain_noise(job, problem, rng):
    return {}, rng.normal(size=64) / np.where(
        problem.data.row_mask > 0, problem.data.sqrt_weights, np.inf
    )


@functools.cache
def kernel_cholesky(job, process):
    x = job.problems()[1][0].data.x.T
    block = np.argsort(np.ravel(blocks := process.independent_blocks(KERNEL, jnp.array(x))))
    block //= blocks.shape[1]
    covariance = reference.background_covariance(KERNEL, x, x) * (block == block[:, None])
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(64))


def student_noise(job, problem, rng):
    nu = next(nu for nu in rng.gamma(2, 10, size=20) if nu > 2)
    precisions = rng.gamma(nu / 2, 2 / nu, size=64)
    unknowns = {"student_nu": nu, "student_precisions": precisions}
    return unknowns, plain_noise(job, problem, rng)[1] / np.sqrt(precisions)


def varying_noise(job, problem, rng):
    ridges = rng.normal(size=(6, 3 + len(problem.data.x)))
    ridges[:, 8:] = 0
    weights = np.sinh(3 * ridges[:, 3:])
    u = weights @ problem.data.x / np.linalg.norm(weights, axis=1, keepdims=True)
    height, place, steepness = ridges.T[:3, :, None]
    g = np.sum(height**3 / 4 * np.tanh(np.exp(0.8 * steepness) * (u - place)), axis=0)
    sd = np.exp(np.clip(g - g[:48].mean(), -10, 10) / 2)
    return {"variance_ridges": ridges}, sd * plain_noise(job, problem, rng)[1]


WHOLE, IN_BLOCKS = GaussianProcess(), GaussianProcess(exact_rows=0, neighbours=0, block_rows=16)


def with_gp(draw_noise, process=WHOLE):
    def both(job, problem, rng):
        unknowns, noise = draw_noise(job, problem, rng)
        return unknowns | KERNEL.named(), noise + kernel_cholesky(job, process) @ rng.normal(
            size=64
        )

    return both


HYPERPRIOR = Hyperprior(
    steps=20, leapfrog_steps=8, log_variance_edges=LOW_NOISE_EDGES, max_trace=1e13
)


def with_sampled_kernel(draw_noise):
    def both(job, problem, rng):
        unknowns, noise = draw_noise(job, problem, rng)
        return unknowns | {
            "hyperparameters": prior_kernel(HYPERPRIOR, rng),
            "normal": rng.normal(size=64),
        }, noise

    return both


WITH_GP = {"background": True, "weights": SDS}
LIMITS = {"limits": (-1e3, 1e3)}  # each replicate has its own
# A row for each kind of residual: the options that give it, and a draw of its unknowns and noise.
MODELS = {
    "paper": ({"preset": "paper"}, plain_noise),
    "paper, weighted": ({"preset": "paper", "weights": SDS**-2}, plain_noise),
    "default": ({}, plain_noise),
    "boxes": ({}, plain_noise),
    "boxes, background": (WITH_GP, with_gp(plain_noise)),
    "boxes, sampled kernel": (WITH_GP, with_sampled_kernel(plain_noise)),
    "known noise": ({"noise_sd": SDS}, plain_noise),
    "background": ({"background": True}, with_gp(plain_noise)),
    "background, weighted": (WITH_GP, with_gp(plain_noise)),
    "student": ({"likelihood": "student", "weights": SDS}, student_noise),
    "heteroscedastic": ({"likelihood": "heteroscedastic", "weights": SDS}, varying_noise),
    "student, background": (WITH_GP | {"likelihood": "student"}, with_gp(student_noise)),
    "heteroscedastic, background": (
        WITH_GP | {"likelihood": "heteroscedastic"},
        with_gp(varying_noise),
    ),
    "bernoulli": ({"likelihood": "bernoulli"}, plain_noise),
    "student, in blocks": (
        WITH_GP | {"likelihood": "student"},
        with_gp(student_noise, IN_BLOCKS),
    ),
    "bernoulli, background": (
        {"likelihood": "bernoulli", "background": True},
        with_gp(plain_noise),
    ),
    "limits": (LIMITS | {"weights": SDS}, plain_noise),
    "limits, in blocks": (WITH_GP | LIMITS, with_gp(plain_noise, IN_BLOCKS)),
    "sampled kernel, limits": (WITH_GP | LIMITS, with_sampled_kernel(plain_noise)),
    "sampled kernel": (WITH_GP, with_sampled_kernel(plain_noise)),
    "sampled kernel, known noise": (
        {"background": True, "noise_sd": SDS},
        with_sampled_kernel(plain_noise),
    ),
    "sampled kernel, student": (
        WITH_GP | {"likelihood": "student"},
        with_sampled_kernel(student_noise),
    ),
    "sampled kernel, heteroscedastic": (
        WITH_GP | {"likelihood": "heteroscedastic"},
        with_sampled_kernel(varying_noise),
    ),
}
# These also have a short form, which CI runs. The last is the default model.
USUAL = ["paper", "known noise", "student", "sampled kernel, limits", "boxes, sampled kernel"]


def replicate(sampler, problem, proposal_weights, key, chain, noise):
    """Generate y from the parameters, sample, and return what was before and what came after."""
    structure, rows, n = sampler.structure, problem.data.row_mask, problem.data.num_rows
    keys, valid = jax.random.split(key, 3), True
    if chain.hyperparameters:
        hyperparameters, x, unknowns = (
            take(chain.hyperparameters, 0),
            problem.data.x.T,
            dict(chain.unknowns),
        )
        kernel = HYPERPRIOR.kernel(problem.prior, hyperparameters)
        sizes, axes = jnp.linalg.eigh(kernel(x, x))
        noise += axes @ (jnp.sqrt(jnp.maximum(sizes, 0)) * unknowns.pop("normal"))
        tau = chain.tau * HYPERPRIOR.tau_factor(problem.prior, hyperparameters)
        chain = chain._replace(tau=tau, unknowns=unknowns)
        # The prior ends where the covariance could not be factorised.
        trace = jnp.sum(kernel.variances) * jnp.sum(problem.data.sqrt_weights**2)
        valid = (trace < HYPERPRIOR.max_trace) & (tau[0] < structure.ridge_prior.max_tau(n))
    ridges, tau = take((chain.terms, chain.tau), 0)
    state = build_state(structure, problem, ridges, tau)
    beta = jax.random.normal(keys[0], state.response.shape)
    flat = structure.ridge_prior.has_flat_intercept
    if len(structure.families) > 1 or not flat:
        blocks = lax.map(lambda r: build_block(structure, problem, r).valid | ~r.active, ridges)
        valid &= jnp.all(blocks) & structure.ridge_prior.allows(state.factor.sqrt_covariance)
    if not flat:
        beta = state.factor.sqrt_covariance @ beta
    columns = state.columns / jnp.where(rows > 0, problem.data.sqrt_weights, 1.0)[:, None]
    f = jnp.sqrt(tau) * (columns @ beta + jax.random.normal(keys[1]) / jnp.sqrt(1.0 * n))
    weight, binary = 1.0, isinstance(structure.residual.noise, Probit)
    if binary:
        # Under its flat prior, the intercept is anywhere that leaves a row in each class.
        lowest, highest = (bound((f + noise)[:48]) for bound in (jnp.min, jnp.max))
        weight = highest - lowest
        f -= lowest + weight * jax.random.uniform(jax.random.fold_in(keys[1], 1))
        chain = chain._replace(unknowns=chain.unknowns | {"latent_response": (f + noise) * rows})
    y = (f + noise) * rows
    if isinstance(structure.residual.noise, Censored):
        # Limits that follow the other rows leave the model as free of scale and level as it was.
        middle, spread = y[:12].mean(), y[:12].std()
        clipped = jnp.where(jnp.arange(64) < 12, y, jnp.clip(y, middle, middle + spread)) * rows
        chain, y = chain._replace(unknowns=chain.unknowns | {"excess": y - clipped}), clipped
    problem = problem.with_data(target=y, known_variance=jnp.sign(problem.data.known_variance))
    problem = problem.whitened_by(problem.whitened.whitening, 0.0)
    problem = problem.with_prior(response_mean=(1 - flat) * problem.whitened.mean)
    sweeps = SweepSettings(
        jnp.arange(SWEEPS),
        jnp.full(SWEEPS, sampler.sweep_length, jnp.int32),
        jnp.zeros(SWEEPS),
    )
    end, info = run_chunk(
        sampler, sweeps, problem, proposal_weights, jax.random.key_data(keys[2]), chain
    )
    sampled = trace_terms(jax.tree.map(lambda a: a[-1:], info.draw), problem.data.x.T)[0]

    def describe(f, sigma, tau, unknowns):
        if binary:
            side, z = jnp.sign(y), unknowns["latent_response"]
            # z is last drawn with a β of its own, so no statistic may join it to the kept f.
            values = {"margin": jnp.tanh(side @ f / 48), "fit": jnp.sum(log_ndtr(side * f) * rows)}
            values |= {"latent": jnp.log(z @ z), "latent spread": jnp.log(jnp.var(z[:48]))}
            values["latent near zero"] = jnp.sum(jnp.exp(-4 * z**2) * rows)
        else:
            residual = (y - f) * problem.data.sqrt_weights / sigma
            values = {
                "log sigma": jnp.log(sigma),
                "residual": jnp.log(residual @ residual),
                "level": jnp.log1p(jnp.sum(residual) ** 2),
                "residual along f": jnp.arcsinh(residual @ (f - jnp.sum(f * rows) / n) / sigma),
            }
            if "excess" in unknowns:  # which is last drawn apart from the kept f, as z is
                excess, z = (
                    unknowns["excess"] / sigma,
                    (y + unknowns["excess"]) * problem.data.sqrt_weights / sigma,
                )
                values["excess"] = jnp.log1p(excess @ excess)
                values["excess near zero"] = jnp.sum(jnp.exp(-4 * excess**2))
                values["roughness"] = jnp.log(jnp.sum(jnp.diff(z[:48]) ** 2))
            if "student_nu" in unknowns:
                scaled = jnp.log(residual**2 @ unknowns["student_precisions"])
                log_nu = jnp.log(unknowns["student_nu"])
                values |= {"log nu": log_nu, "spread of nu": (log_nu - 2.7) ** 2, "scaled": scaled}
            if "variance_ridges" in unknowns:
                squares = jnp.sum(unknowns["variance_ridges"] ** 2, axis=0)
                values |= {f"unknown {i}": squares[i] for i in range(5)}
        return values | {"log tau": jnp.log(tau)}

    before = describe(f, 1.0, tau, chain.unknowns)
    after = describe(sampled, info.draw.sigma[-1], end.tau[0], end.unknowns)
    if chain.hyperparameters:
        # These tie the kernel to the data, where the others only see its distribution alone.
        sample = KernelData(
            problem.data.x.T, problem.whitened.y, problem.data.sqrt_weights, None, 0.0
        )
        for values, hyperparameters in [
            (before, chain.hyperparameters),
            (after, end.hyperparameters),
        ]:
            kernel = HYPERPRIOR.kernel(problem.prior, take(hyperparameters, 0))
            values["evidence"] = log_evidence(sample, 0.0, kernel, 0.0)
    return valid, weight, before, after, *take((end.terms, end.hyperparameters), 0)


def compile_replicates(sampler):
    def run_all(problem, proposal_weights, *batch):
        return lax.map(lambda one: replicate(sampler, problem, proposal_weights, *one), batch)

    return jax.jit(run_all)


compiled_once = functools.cache(compile_replicates)


def joint_shift(model, tau_prior, count, compile_=compiled_once):
    options, draw_noise = MODELS[model]
    job = mixed_job(
        options=options,
        boxes=1.0 * ("boxes" in model),
        dispersion=1.0 * ("sampled" in model),
        tau_shape=tau_prior[0],
        tau_scale=tau_prior[1],
        concentration=20,
    )
    task, rng = job.tasks()[0], np.random.default_rng(2)
    start, tau = (
        prior_terms(job, count, seed=1),
        tau_prior[1] / rng.gamma(tau_prior[0], size=count),
    )
    structure, residual = task.sampler.structure, task.sampler.structure.residual
    if residual.gp:
        gp = GaussianProcess(hyperprior=HYPERPRIOR if "sampled" in model else None)
        # No data set is drawn with a floor on the noise, which would show where that is low.
        gp = IN_BLOCKS if "blocks" in model else gp
        residual = replace(residual, gp=gp, noise_floor=1e-14)
    structure = structure._replace(residual=replace(residual, period=min(residual.period, 2)))
    empty = empty_chain(structure, task.problem, task.initial_values.rows, 1, rng)
    empty = empty._replace(log_step=np.r_[-1.5])
    if empty.hamiltonian:  # The steps are not tuned, so they must be short.
        empty = empty._replace(hamiltonian=empty.hamiltonian._replace(log_step_size=np.log([0.08])))
    drawn = [draw_noise(job, task.problem, rng) for _ in range(count)]
    unknowns, noise = jax.tree.map(lambda *each: np.stack(each), *drawn)
    kernels = unknowns.pop("hyperparameters", None)
    ridges, hyperparameters = jax.tree.map(lambda a: a[:, None], (start, kernels))
    chains = jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), empty)._replace(
        terms=ridges, tau=tau[:, None], unknowns=unknowns, hyperparameters=hyperparameters
    )
    keys = jax.random.split(jax.random.key(3), count)
    results = compile_(task.sampler._replace(structure=structure))(
        task.problem, task.proposal_weights, keys, chains, noise
    )
    valid, weight, before, after, end, ended = jax.device_get(results)
    if kernels:
        has_moved = kernels.log_inverse_length_scales != ended.log_inverse_length_scales
        assert has_moved[:, IS_INPUT].mean() > 0.5
        before, after = before | kernel_statistics(kernels), after | kernel_statistics(ended)
    # Singular states under Zellner–Siow, and boxes of too few rows, have prior probability zero.
    least = 0.8 if "paper" in model else 0.5 if "boxes" in model else 0.9 if kernels else 1
    assert least <= valid.mean()
    assert np.mean(start.size[valid] != end.size[valid]) > 0.3
    before, after = (
        {name: (weight * value)[valid] for name, value in (numbers | statistics(ridges)).items()}
        for numbers, ridges in [(before, start), (after, end)]
    )
    assert all(np.isfinite(value).all() for value in after.values())
    return largest_shift(before, after)


def test_every_kind_of_noise_is_among_the_models():
    jobs = (mixed_job(options=options) for options, _ in MODELS.values())
    assert {type(job.options.method.residual.noise) for job in jobs} == set(NOISES)


def replicates(model):
    """The default's faint ridges show a wrong term less clearly, so it is tested harder."""
    return 8000 if model == "default" else 4000


@pytest.mark.parametrize(
    ("model", "count"),
    [pytest.param(model, 1000, marks=pytest.mark.compiles) for model in USUAL]
    + [pytest.param(model, replicates(model), marks=pytest.mark.slow) for model in MODELS],
)
def test_sampler_keeps_the_joint_distribution_and_with_no_likelihood_the_prior(model, count):
    for tau_prior in [TAU_PRIORS["paper" if "paper" in model else "default"], (1e4, 1e-6)]:
        z, name = joint_shift(model, tau_prior, count)
        assert z < Z_LIMIT, (tau_prior, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "owner", "name", "factor"),
    [
        ("boxes", proposal, "only_if", 0.2),
        ("known noise", step, "log_fit", 1.3),
        ("student", Student, "log_posterior", 0.5),
        ("student", student, "gamma", 1.1),
        ("heteroscedastic", Heteroscedastic, "log_likelihood", 1.5),
        ("student, background", GaussianProcess, "draw_noise", 1.15),
        ("sampled kernel", hamiltonian, "kinetic_energy", 1.3),
        ("sampled kernel", Hyperprior, "log_density", 1.3),
        ("bernoulli", Probit, "positive_normal", 1.05),
        ("bernoulli", probit, "gamma", 1.05),
        ("limits", latent_noise, "normals", 1.1),
    ],
)
def test_a_wrong_term_of_a_likelihood_is_caught(monkeypatch, model, owner, name, factor):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: factor * right(*given, **named))
    assert joint_shift(model, (3, 6), 2000, compile_replicates)[0] > Z_LIMIT


@pytest.mark.compiles
def test_a_wrong_evidence_of_the_default_model_is_caught(monkeypatch):
    right = KernelPosterior.log_evidence
    monkeypatch.setattr(KernelPosterior, "log_evidence", lambda *given: 0.5 * right(*given))
    assert joint_shift("boxes, sampled kernel", (3, 6), 500, compile_replicates)[0] > Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize(
    ("module", "name", "factor"),
    [
        (step, "log_penalty_change", 0.8),
        (step, "log_fit", 1.2),
        (gibbs, "degrees_of_freedom", 1.05),
        (PriorArrays, "log_density_of_log_tau", 0.3),
    ],
)
def test_a_wrong_term_is_caught(monkeypatch, preset, module, name, factor):
    if (preset, name) == ("paper", "log_density_of_log_tau"):
        pytest.skip(
            "the Gibbs step that ends a sweep hides it; the walk has a test of its hyperparameters"
        )
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: factor * right(*given, **named))
    z, _ = joint_shift(preset, TAU_PRIORS[preset], replicates(preset), compile_replicates)
    assert z > Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("field", ["total_precision", "mean", "sum_of_squares"])
def test_a_wrong_term_of_the_background_is_caught(monkeypatch, field):
    right = Problem.whitened_by

    def wrong(problem, whitening, noise_floor):
        whitened_again = right(problem, whitening, noise_floor)
        stale = whitened_again.whitened._replace(**{field: getattr(problem.whitened, field)})
        return whitened_again._replace(whitened=stale) if noise_floor else whitened_again

    monkeypatch.setattr(Problem, "whitened_by", wrong)
    assert joint_shift("background", (3, 6), 2000, compile_replicates)[0] > Z_LIMIT


@pytest.mark.parametrize(("shape", "invariant"), [(3.0, True), (2.5, False)])
def test_the_walk_of_tau_keeps_its_posterior_only_with_the_right_ratio(shape, invariant):
    task = mixed_job("paper", tau_shape=3, tau_scale=15).tasks()[0]
    structure, problem = task.sampler.structure, jax.tree.map(jnp.asarray, task.problem)
    y = task.problem.whitened.y[:48] + task.problem.prior.response_mean
    grid, rng = np.exp(np.linspace(-2, 12, 2000)), np.random.default_rng(0)
    log_mass = np.array([reference.log_evidence(np.ones((48, 1)), y, tau) for tau in grid])
    mass = np.exp(log_mass - log_mass.max() - 3 * np.log(grid) - 15 / grid)
    before = rng.choice(grid, size=50_000, p=mass / mass.sum())
    state = jax.jit(build_state, static_argnums=0)(
        structure, problem, Term.empty((1,), structure.input_slots), 1.0
    )

    def walk(tau, uniform, normal):
        randoms, used = TauWalkRandoms(normal, uniform), problem.with_prior(tau_shape=shape)
        return tau_moves.walk_tau(structure, used, state._replace(tau=tau), randoms, 1.0).tau

    after = jax.jit(jax.vmap(walk))(before, rng.random(50_000), rng.normal(size=50_000))
    z, _ = largest_shift({"tau": np.log(before)}, {"tau": np.log(np.asarray(after))})
    assert (z < Z_LIMIT) == invariant


@pytest.mark.parametrize(("share", "invariant"), [(1.0, True), (0.5, False)])
def test_the_trade_of_tau_keeps_the_prior_only_with_the_right_ratio(share, invariant):
    """It leaves τ times each squared scale, and so the likelihood, as it is."""
    job = mixed_job("default")
    task, rng = job.tasks()[0], np.random.default_rng(0)
    structure, ridges = task.sampler.structure, prior_terms(job, 20_000, seed=0)
    problem = task.problem.with_prior(tau_shape=3.0 * share, tau_scale=6.0 * share)
    before = 6 / rng.gamma(3, size=20_000)

    def trade(ridges, tau, uniform):
        state = State(ridges, tau, BlockSpec(None, None, None, 1.0, None), 1.0, 1.0, 1.0, None)
        state = tau_moves.trade_tau(structure, problem, state, uniform)
        return state.terms, state.tau, state.columns

    moved, after, factor = jax.jit(jax.vmap(trade))(ridges, before, rng.random((20_000, 2)))
    np.testing.assert_allclose(after * factor**2, before)
    shift = np.log(np.asarray(factor))[:, None] * ridges.active
    np.testing.assert_allclose(6 * (moved.scale - ridges.scale), shift, atol=1e-12)
    assert np.mean(after != before) > 0.1

    def describe(ridges, tau):
        return statistics(ridges) | {"log tau": np.log(tau), "spread": np.log(tau / 2) ** 2}

    z, _ = largest_shift(describe(ridges, before), describe(moved, np.asarray(after)))
    assert (z < Z_LIMIT) == invariant
