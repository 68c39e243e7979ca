"""Basis, knots, marginal likelihood and Wallenius probabilities against the NumPy reference."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bppr_jax import Prior
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.moves.adaptive import wallenius
from bppr_jax.mcmc.state import build_columns, build_state
from bppr_jax.model.basis import block_columns, build_block
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.process import GaussianProcess
from bppr_jax.model.likelihood import exchange, exchanged_factor, log_fit, log_penalty_change
from bppr_jax.model.noise import White
from bppr_jax.model.padding import round_up
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import ZellnerSiow
from bppr_jax.model.ridge_priors.knots import paper_knots
from bppr_jax.model.spline import spline_basis
from bppr_jax.model.structure import Structure
from bppr_jax.model.terms import Term
from tests import reference
from tests.sampling import mixed_inputs, mixed_job, prior_terms

seeded = settings(derandomize=True, deadline=None, max_examples=30)
seeds = st.integers(0, 2**32 - 1)
jitted_knots = jax.jit(paper_knots, static_argnums=3)


def make_ridge(structure, inputs, direction=None, position=0.5):
    ridge = Term.empty((), structure.input_slots)
    ridge.inputs[: len(inputs)] = inputs
    ridge.direction[: len(inputs)] = direction or len(inputs) ** -0.5
    return ridge._replace(size=np.int32(len(inputs)), position=np.float64(position))


@seeded
@given(seeds, st.integers(1, 7))
def test_spline_spans_the_papers_space(seed, K):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.2, 1, K + 2))
    u = np.linspace(t[0] - 2, t[-1] + 2, 60)
    with jax.enable_x64(True):
        ours, theirs = np.asarray(jax.jit(spline_basis)(u, t)).T, reference.spline(u, t)
    for a, b in [(ours, theirs), (theirs, ours)]:
        np.testing.assert_allclose(a @ np.linalg.lstsq(a, b)[0], b, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*copy another")
@seeded
@given(seeds, st.floats(0.001, 0.999), st.sampled_from([48, 1500]), st.sampled_from([1, 12]))
def test_knots(seed, position, rows, decimals):
    rng = np.random.default_rng(seed)
    u = rng.standard_t(3, size=rows).round(decimals)
    job = prepare_job(u, u, preset="paper")
    problem, prior = job.tasks()[0].problem, job.options.prior
    # At this position the first knot is the lowest row, and rounding decides which side that is on.
    assume(abs(position - (1 - prior.prob_local)) > 1e-9)
    with jax.enable_x64(True):
        ours = jitted_knots(problem, np.pad(u, (0, len(problem.whitened.y) - rows)), position, 4)
    theirs = reference.knots(u, position, prior.knot_quantile, prior.prob_local, 4)
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


@seeded
@given(seeds, st.integers(1, 6), st.integers(0, 3))
def test_wallenius(seed, size, others):
    rng = np.random.default_rng(seed)
    weights = np.pad(np.exp(rng.uniform(-4, 4, size + others)), (0, 9 - size - others))
    chosen = rng.permutation(size + others)[:size].tolist()
    with jax.enable_x64(True):
        ours = jax.jit(wallenius)(
            weights, make_ridge(Structure(ZellnerSiow(), Residual(noise=White()), 4, 6), chosen)
        )
    np.testing.assert_allclose(ours, reference.wallenius(weights, chosen), rtol=1e-8)


def papers_columns(job, problem, ridges):
    X, prior = problem.data.x.T[: problem.data.num_rows], job.options.prior
    blocks = [np.ones((len(X), 1))]
    for slot in np.flatnonzero(ridges.size):
        J = ridges.inputs[slot, : ridges.size[slot]]
        u = X[:, J] @ ridges.direction[slot, : len(J)]
        if job.inputs.is_dummy[J].all():
            blocks.append(reference.indicator(X[:, J]))
        else:
            t = reference.knots(u, ridges.position[slot], prior.knot_quantile, prior.prob_local, 4)
            blocks.append(reference.spline(u, t))
    return np.hstack(blocks)


@pytest.mark.parametrize(
    ("preset", "background"), [("paper", False), ("default", False), ("default", True)]
)
def test_exchanging_a_block_gives_the_ratio_of_marginal_likelihoods(x64, preset, background):
    job, tau = mixed_job(preset, {"background": background}), 7.0
    task = job.tasks()[0]
    problem, structure = task.problem, task.sampler.structure
    if background:
        with_fixed_kernel = replace(structure.residual, gp=GaussianProcess(), noise_floor=0.0)
        structure = structure._replace(residual=with_fixed_kernel)
    y = problem.whitened.y[: problem.data.num_rows] + problem.prior.response_mean
    x, plain = problem.data.x.T[: len(y)], jax.tree.map(jnp.asarray, problem)
    scales = np.linspace(1, 0, x.shape[1])
    kernel = Kernel.plain(scales, np.array(0.8), np.array([9.0, 1, 3]) * background)
    whiten = jax.jit(lambda plain: structure.residual.whiten_gp(plain, kernel.named(), None, True))
    problem = whiten(plain)
    build_from = jax.jit(lambda problem, ridges: build_state(structure, problem, ridges, tau))
    build = functools.partial(build_from, problem)

    plain_columns = jax.jit(lambda ridges: build_columns(structure, plain, ridges)[1])

    @jax.jit
    def replace_first(state, ridge):
        block = build_block(structure, problem, ridge)
        cross = block_columns(problem, block) @ state.columns
        change = exchange(structure, state.factor, 0, block, cross, tau)
        ratio = log_fit(structure, problem, change.effects, tau)
        ratio -= log_fit(structure, problem, state.factor.effects, tau)
        ratio += log_penalty_change(
            structure, change, block.spec.num_columns - state.specs.num_columns[0], tau
        )
        return ratio, exchanged_factor(state.factor, 0, change).sqrt_covariance

    def evidence(ridges):
        if preset == "default":
            B = np.asarray(plain_columns(ridges))[:, : len(y)].T
            covariance = np.eye(len(y)) + reference.background_covariance(kernel, x, x)
            return reference.log_restricted_evidence(covariance + tau * B @ B.T, y)
        B = papers_columns(job, task.problem, ridges)
        return reference.log_evidence(B, y, tau) if np.linalg.cond(B) < 1e5 else np.nan

    states, checked = prior_terms(job, 60, seed=0), 0
    donors = jax.tree.map(lambda array: array[states.size > 0], states)
    for i in range(len(states.size)):
        old, ridge = jax.tree.map(lambda array, i=i: array[i], (states, donors))
        new = jax.tree.map(lambda array, value: np.concatenate([[value], array[1:]]), old, ridge)
        if np.isfinite(expected := evidence(new) - evidence(old)):
            ratio, updated = replace_first(build(old), ridge)
            fresh = build(new).factor.sqrt_covariance
            np.testing.assert_allclose(ratio, expected, atol=1e-5)
            np.testing.assert_allclose(updated @ updated.T, fresh @ fresh.T, rtol=1e-5, atol=1e-6)
            checked += 1
    assert checked > 35


def test_kinds_of_ridge_and_tied_knots(x64):
    X = mixed_inputs()
    X[:, 1] = np.arange(48) % 3
    X[:, 2] = np.maximum(np.arange(48) - 40, 0)
    blocks = {}
    for preset in ["paper", "default"]:
        task = prepare_job(X, X[:, 0], preset=preset, background=False).tasks()[0]
        problem, structure = jax.tree.map(jnp.asarray, task.problem), task.sampler.structure
        build = jax.jit(build_block, static_argnums=0)
        for inputs in [(0,), (1,), (1, 3), (3, 4), (0, 3), (2,)]:
            block = build(structure, problem, make_ridge(structure, inputs, position=0.1))
            blocks[preset, inputs] = int(block.spec.num_columns) if block.valid else "singular"
    assert list(blocks.values()) == [4, 1, 1, 1, 4, "singular", 4, 4, 4, 1, 4, 4]


def test_the_papers_defaults():
    X = np.random.default_rng(0).random((300, 9))
    X[:, 6:] = X[:, 6:] > 0.5
    prior = prepare_job(X, X[:, 0], preset="paper").options.prior
    assert (prior.mean_ridges, prior.max_ridges, prior.max_inputs, prior.num_basis) == (
        10,
        73,
        5,
        4,
    )
    assert (prior.knot_quantile, prior.prob_local) == (1 - 20 / 300, 2 / 3)
    assert (prior.tau_shape, prior.tau_scale, prior.concentration) == (0.5, 150, 1000)


@pytest.mark.parametrize(
    "bad",
    [
        {"mean_ridges": 0},
        {"mean_ridges": float("nan")},
        {"max_ridges": 2.5},
        {"max_inputs": True},
        {"knot_quantile": 1},
        {"prob_local": 0},
        {"tau_scale": "3"},
        {"size_decay": -1},
    ],
)
def test_a_senseless_hyperparameter_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        Prior(**bad)


@seeded
@given(st.integers(1, 10**7))
def test_rounding_wastes_at_most_a_quarter(size):
    rounded = round_up(size, 64)
    assert size <= rounded <= max(64, 1.25 * size) and round_up(rounded, 64) == rounded
