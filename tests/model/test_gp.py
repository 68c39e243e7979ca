"""The whitenings, the evidence and the random cosines against dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from bppr_jax.model.gp.block_diagonal import BlockDiagonalSolver
from bppr_jax.model.gp.evidence import KernelData, log_evidence, log_evidence_without_gp
from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.gp.spectrum import draw_cosines
from bppr_jax.model.gp.vecchia import VecchiaSolver
from bppr_jax.posterior.function.gp_bases import FourierBasis
from tests import reference

KERNEL = Kernel(
    inverse_length_scales=np.array([0.9, 0.4, 0.0]),
    roughness=np.array(1.3),
    variances=np.array([30.0, 2.0, 5.0]),
    projections=np.array([[0.2, -0.1], [0.3, 0.1], [0.0, 0.0]]),
    warps=np.array([0.3, -0.2, 0.0]),
    amplitude_slopes=np.array([0.1, 0.2, 0.0]),
)
jitted_exact = jax.jit(lambda *given: ExactSolver.factorise(*given).whitening())


def data_set(rows, padded, seed=0):
    real = 1.0 * (np.arange(padded) < rows)
    return np.random.default_rng(seed).normal(size=(padded, 3)) * real[:, None], real


def covariance(kernel, x, rows):
    x = x[rows > 0]
    return np.eye(len(x)) + reference.background_covariance(kernel, x, x)


def as_matrix(whitening, size):
    return np.asarray(jax.jit(jax.vmap(lambda row: whitening(row[None])[0]))(np.eye(size))).T


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 2**32 - 1), st.integers(385, 400), st.floats(-2, 9))
def test_the_exact_whitening_makes_the_residual_white(seed, rows, log_variance):
    x, real = data_set(rows, 400, seed)
    x[1] = x[0]
    kernel = KERNEL._replace(variances=KERNEL.variances * 10**log_variance / 30)
    with jax.enable_x64(True):
        whitening = jitted_exact(kernel, x, real)
        W, transposed = np.asarray(whitening(np.eye(400))).T, whitening.transposed(np.eye(400))
    assert len(whitening.panels) == 7 and not W[rows:].any() and not W[:, rows:].any()
    np.testing.assert_allclose(transposed, W)
    W = W[:rows, :rows]
    np.testing.assert_allclose(W @ covariance(kernel, x, real) @ W.T, np.eye(rows), atol=1e-4)


@pytest.mark.parametrize("rows", [30, 257])
def test_the_exact_solver_knows_its_inverse_and_its_determinant(x64, rows):
    x, real = data_set(rows, rows + 2)
    solver = jax.jit(ExactSolver.factorise)(KERNEL, x, real)
    whole = covariance(KERNEL, x, real)
    inverse = solver.solve(np.eye(rows + 2))[:rows, :rows]
    np.testing.assert_allclose(inverse @ whole, np.eye(rows), atol=1e-10)
    assert solver.log_det() == pytest.approx(np.linalg.slogdet(whole)[1])


def test_vecchias_approximation_converges_on_the_exact_answer(x64):
    x, real = data_set(60, 64)
    build = jax.jit(VecchiaSolver.factorise, static_argnums=(3, 4, 5))

    def divergence(count, block_rows, dense_rows=0):
        solver = build(KERNEL, x, real, count, block_rows, dense_rows)
        whitening = solver.whitening()
        W = as_matrix(whitening, 64)
        np.testing.assert_allclose(whitening.transposed(np.eye(64)), W)
        assert not W[60:].any() and not W[:, 60:].any()
        product = W[:60, :60] @ covariance(KERNEL, x, real) @ W[:60, :60].T
        np.testing.assert_allclose(np.diag(product), 1)
        np.testing.assert_allclose(solver.solve(np.eye(64)), W.T @ W, atol=1e-12)
        assert solver.log_det() == pytest.approx(-2 * np.linalg.slogdet(W[:60, :60])[1])
        return -np.linalg.slogdet(product)[1] / 2

    few, some, every, halved = (divergence(*a) for a in [(3, 64), (12, 64), (63, 64), (12, 32)])
    assert few > 3 * some > 0.1 and abs(every) < 1e-9 and some < halved < few + 10
    assert 0 < divergence(3, 64, 48) < few / 2


def test_the_block_diagonal_solver_is_exact_within_blocks_and_independent_between(x64):
    x, real = data_set(60, 64)
    sqrt_weights = real * np.linspace(0.5, 2, 64)
    solver = jax.jit(BlockDiagonalSolver.factorise, static_argnums=3)(KERNEL, x, sqrt_weights, 16)
    block = np.asarray(solver.row_positions)[:60] // 16
    whole = (covariance(KERNEL, x, real) - np.eye(60)) * (block == block[:, None])
    whole += np.diag(sqrt_weights[:60] ** -2)
    W = np.asarray(solver(np.eye(64))).T
    assert not W[60:].any() and not W[:, 60:].any()
    np.testing.assert_allclose(solver.transposed(np.eye(64)), W)
    np.testing.assert_allclose(solver.solve(np.eye(64))[:60, :60] @ whole, np.eye(60), atol=1e-9)
    assert solver.log_det() == pytest.approx(np.linalg.slogdet(whole * sqrt_weights[:60] ** 2)[1])


@pytest.fixture(scope="module")
def sample():
    x, real = data_set(30, 32)
    rng = np.random.default_rng(1)
    y, columns = np.sin(x[:, 0]) + rng.normal(size=32), rng.normal(size=(32, 4))
    return KernelData(x, y * real, real, columns * real[:, None], 0.0)


def reference_evidence(sample, kernel, tau):
    B = sample.columns[:30]
    whole = covariance(kernel, sample.x, sample.sqrt_weights) + tau * B @ B.T
    # The constants that the reference leaves out.
    constant = 29 / 2 * np.log(29) - np.log(30) / 2
    return reference.log_restricted_evidence(whole, sample.y[:30]) + constant


@pytest.mark.parametrize("max_small_rows", [32, 0])
def test_the_evidence_and_its_gradient(x64, sample, monkeypatch, max_small_rows):
    monkeypatch.setattr("bppr_jax.model.numerics.inversion.MAX_SMALL_ROWS", max_small_rows)
    point, unravel = ravel_pytree((KERNEL, 0.7))

    def ours(point):
        return log_evidence(sample, sample.outer_product(), *unravel(point))

    def expected(point):
        return reference_evidence(sample, *jax.device_get(unravel(point)))

    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    assert value == pytest.approx(expected(point))
    slopes = [expected(point + h) - expected(point - h) for h in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-5, atol=1e-6)


def test_the_evidence_without_a_gp(x64, sample):
    value = jax.jit(log_evidence_without_gp)(sample, np.array([0.7]))
    absent = KERNEL._replace(variances=np.zeros(3))
    assert value[0] == pytest.approx(reference_evidence(sample, absent, 0.7))


@pytest.mark.parametrize("variances", [(30, 2, 5), (1e8, 1e-3, 1e-3), (1e-3, 1e-3, 1e8)])
def test_cosines_give_the_variance_that_the_data_leave(variances):
    """It can be a hundred-millionth of the prior's."""
    rng, kernel = np.random.default_rng(0), KERNEL._replace(variances=np.array(variances, float))
    x, new = rng.normal(size=(2, 200, 3))
    cross = reference.background_covariance(kernel, x, new)
    weights = np.linalg.solve(covariance(kernel, x, np.ones(200)), cross)
    exact = sum(variances) * reference.amplitude(kernel, new) ** 2 - np.sum(weights * cross, axis=0)
    cosines = draw_cosines(kernel, rng.random(5), rng.random(1024))
    basis = FourierBasis.of(kernel, cosines.frequencies, cosines.phases)
    at_x, at_new = (cosines.amplitudes * basis(a, np).T for a in (x, new))
    ours = np.sum((at_new - weights.T @ at_x) ** 2, axis=1) + np.sum(weights**2, axis=0)
    assert np.median(ours / exact) == pytest.approx(1, abs=0.2)
    assert np.quantile(np.abs(np.log(ours / exact)), 0.9) < np.log(2)
