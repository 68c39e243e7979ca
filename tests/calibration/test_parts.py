"""The pieces of a calibration, each against a plain computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bppr_jax import Observations
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.calibration import discrepancy, surrogate, tempering
from bppr_jax.posterior.calibration.likelihood import (
    RESOLUTION,
    Likelihood,
    Whitening,
    truncation_correlation_root,
)
from bppr_jax.posterior.calibration.matching import chi_squared_to_z
from bppr_jax.posterior.calibration.mixture import Mixture
from bppr_jax.posterior.calibration.observations import read
from bppr_jax.posterior.calibration.unknowns import Unknowns
from bppr_jax.posterior.function.evaluation import evaluate_in_numpy
from tests.calibration.studied import LOAD, observed, study
from tests.posterior import test_mixture as mixtures
from tests.posterior.analysed import curves

quick = settings(max_examples=30, deadline=None, derandomize=True)
seeds = st.integers(0, 2**31)


@quick
@given(st.floats(0.01, 1e6), st.integers(1, 300))
def test_sds_are_the_error_itself_for_one_value_and_rise_for_many(z, count):
    assert chi_squared_to_z(np.array(z**2), 1) == pytest.approx(z, rel=1e-6)
    assert (
        chi_squared_to_z(np.array(1.1 * z**2), count)
        >= chi_squared_to_z(np.array(z**2), count)
        >= 0
    )
    rare = stats.chi2(count).isf(2 * stats.norm.sf(3))
    assert chi_squared_to_z(np.array(rare), count) == pytest.approx(3)


@quick
@given(seeds, st.integers(1, 12), st.integers(0, 15))
def test_whitening_inverts_its_covariance(seed, size, rank):
    rng = np.random.default_rng(seed)
    sd, factors = np.exp(rng.normal(size=size)), rng.normal(size=(rank, size))
    root = Whitening.of(sd, factors)(np.eye(size))
    covariance = np.diag(sd**2) + factors.T @ factors
    np.testing.assert_allclose(root.T @ covariance @ root, np.eye(size), atol=1e-9)


@quick
@given(seeds, st.integers(1, 20), st.sampled_from([1, 3, 512]), st.floats(-9, 0))
def test_a_mixture_fits_any_particles_however_collapsed(seed, size, distinct, log_width):
    rng = np.random.default_rng(seed)
    points = 1 + 10**log_width * rng.normal(size=(distinct, size))[rng.integers(distinct, size=512)]
    mixture = Mixture.fitted(points, rng)
    assert all(
        np.isfinite(part).all() for part in mixture
    ) and mixture.weights.sum() == pytest.approx(1)
    # Every point lies well within some part.
    scores = (points - mixture.means[:, None]) @ mixture.inverse_choleskys.mT
    assert np.sum(scores**2, axis=2).min(axis=0).max() < 30 + 3 * size


def test_the_traced_inputs_are_those_that_are_reported(x64):
    posterior = study()._posterior
    measurements = read(posterior, observed())
    domain = Domain.of(posterior.inputs, distributions={LOAD: stats.norm(0, 0.3)})
    unknowns, z = (
        Unknowns.of(posterior.inputs, domain, measurements),
        np.random.default_rng(0).normal(size=(500, 3)),
    )
    codes = measurements.in_experiments(domain.codes(unknowns.points(z, measurements)))
    traced = jax.tree.map(jnp.asarray, unknowns).design(z)
    np.testing.assert_allclose(traced, posterior.inputs.design(codes), atol=1e-5)


def test_the_likelihood_is_the_normal_density_of_all_the_errors(x64):
    """Three experiments, with gaps, a learnt discrepancy and what the components leave out."""
    fit, X, Y = curves()
    values = np.where(np.random.default_rng(0).random((3, 12)) < 0.2, np.nan, Y[:3])
    measurements = read(fit._posterior, Observations(values, 0.05, "learn", {"x1": X[:3, 0]}))
    emulation, present = fit._emulation, measurements.observed.ravel()
    likelihood = Likelihood.of(emulation, Domain.of(fit._posterior.inputs), measurements)
    # The last but one leaves no white discrepancy, whose covariance is only approximate.
    nuisance, codes = (
        np.array([[0.5, 1.0, -9.0, 0.3], [-1.0, 0.0, -9.0, -1.0]]),
        measurements.in_experiments(X[5:7]),
    )
    misfit = likelihood.misfit_on_host(
        emulation.output_transform, fit._posterior.inputs.design(codes), nuisance
    )

    (factors, rest), loadings = emulation.truncation_error, emulation.surrogate.loadings
    root, shapes = (
        truncation_correlation_root(likelihood.error_covariance),
        discrepancy.SmoothBasis.of(fit._posterior, measurements),
    )
    fixed = np.kron(root.T @ root, factors.T @ factors)
    fixed += np.diag(np.tile(0.05**2 + rest**2 + (RESOLUTION * emulation.output_sds) ** 2, 3))
    smooth, expected = np.asarray(discrepancy.sds(nuisance, shapes.spectrum)[1]), []
    for rows, scales, sds in zip(codes, misfit.scales, smooth, strict=True):
        parts = (
            likelihood.error_covariance.square_roots,
            scales,
            emulation.component_cholesky,
            loadings,
        )
        errors = np.einsum("cef,c,cd,co->fdeo", *parts).reshape(-1, 36)
        both = np.vstack(
            [errors, (sds[:, None, None] * shapes.values * emulation.output_sds).reshape(-1, 36)]
        )
        design = fit._posterior.inputs.encode(rows)
        scores, _ = emulation.surrogate.moments(design, np, evaluate_in_numpy)
        mean = (scores @ loadings + fit._posterior.response.center).ravel()
        normal = stats.multivariate_normal(
            mean[present], (fixed + both.T @ both)[present][:, present]
        )
        expected.append(normal.logpdf(values.ravel()[present]))
    ours = -(misfit.inside_squares + misfit.outside_squares + misfit.log_det) / 2
    assert ours[0] - ours[1] == pytest.approx(expected[0] - expected[1], rel=1e-6)


def narrow_modes(fixed, arrays, z):
    centres, sds, shares = arrays
    squares = jnp.sum((z[:, None] - centres) ** 2, axis=2) / sds**2
    terms = jnp.log(shares) - squares / 2 - z.shape[1] * jnp.log(sds)
    return jnp.logaddexp(*terms.T) + jnp.sum(z**2, axis=1) / 2


@pytest.mark.compiles
@pytest.mark.parametrize("seed", range(3))
def test_the_sampler_weighs_modes_of_unequal_width_and_mass(seed):
    arrays = (
        np.array([[-1.0, 0.5, 0], [1.0, -1, 0.5]]),
        np.array([0.01, 0.03]),
        np.array([0.3, 0.7]),
    )
    samples = tempering.sample(narrow_modes, None, arrays, 3, 4, np.random.default_rng(seed))
    z = samples.z.reshape(-1, 3)
    for centre, sd, share in zip(*arrays, strict=True):
        in_mode = z[z[:, 0] * centre[0] > 0]
        assert len(in_mode) / len(z) == pytest.approx(share, abs=0.05) and samples.has_mixed
        np.testing.assert_allclose(in_mode.mean(axis=0), centre, atol=0.2 * sd)
        np.testing.assert_allclose(in_mode.std(axis=0), sd, rtol=0.15)


@pytest.mark.slow
def test_a_few_sample_paths_stand_for_the_mixture_on_many_rows(monkeypatch):
    posterior = mixtures.fitted("curves")._posterior
    design = posterior.inputs.encode(mixtures.X_NEW)
    mean, variance = surrogate.Surrogate.of(posterior).moments(design, np, evaluate_in_numpy)
    monkeypatch.setattr(surrogate, "MAX_EXACT_ROWS", 0)
    sampled = surrogate.Surrogate.of(posterior)
    assert all(component.conditional_gp is None for component in sampled.components)
    sampled_mean, sampled_variance = sampled.moments(design, np, evaluate_in_numpy)
    assert np.sqrt(np.mean((sampled_mean - mean) ** 2 / variance)) < 2 / np.sqrt(
        surrogate.NUM_PATHS
    )
    assert np.median(sampled_variance / variance) == pytest.approx(1, abs=0.4)
