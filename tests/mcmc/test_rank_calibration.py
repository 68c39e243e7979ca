"""Simulation-based calibration of whole default fits, each from its own start (Talts and others).

The truth is drawn from the prior, so its rank among a fit's draws must be uniform. The prior on σ
is free of scale, so the true σ may be 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bppr_jax as bppr
from bppr_jax.config import presets
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.state import build_columns, take
from bppr_jax.model.basis import build_block
from bppr_jax.model.draw import make_draw
from bppr_jax.model.gp.hyperprior import Hyperprior
from bppr_jax.model.gp.posterior import KernelPosterior
from bppr_jax.posterior.function.terms import trace_terms
from bppr_jax.run.host import loaded
from tests import reference
from tests.sampling import LOW_NOISE_EDGES, WEIGHTS, mixed_inputs, prior_kernel, prior_terms

pytestmark = [
    pytest.mark.usefixtures("x64", "low_noise"),
    pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning", "ignore:.*press against"),
]

X, X_NEW = mixed_inputs(), mixed_inputs(2, seed=1)
# The default's own prior on the number of ridges, with room for few of them.
PRIOR = bppr.Prior(max_ridges=4, max_inputs=3, input_weights=WEIGHTS, tau_shape=3, tau_scale=3)
# The short form needs this many fits to catch a wrong evidence with room to spare.
FEW_FITS = 60


@pytest.fixture
def low_noise(monkeypatch):
    """Remove the floor on the noise, with which no data are drawn, and stop short of rounding."""
    hyperprior = functools.partial(Hyperprior, log_variance_edges=LOW_NOISE_EDGES)
    monkeypatch.setattr(presets, "Hyperprior", hyperprior)
    monkeypatch.setattr(presets, "GP_NOISE_FLOOR", 1e-14)


def draw_truths(count, rng):
    """Yield f at the training rows and the new ones, and the inverse length scales."""
    job = prepare_job(X, X[:, 0], prior=PRIOR, background="auto")
    task, design = job.tasks()[0], job.inputs.encode(np.vstack([X, X_NEW]))
    structure, problem = task.sampler.structure, jax.tree.map(jnp.asarray, task.problem)
    hyperprior = structure.residual.hyperprior

    @jax.jit
    def sum_of_terms(terms, beta):
        is_valid = jax.lax.map(
            lambda t: build_block(structure, problem, t).valid | ~t.active, terms
        )
        shapes = build_columns(structure, problem, terms)[0]
        draw = make_draw(structure, terms, shapes, beta, 0.0, 1.0, 1.0)
        one_draw = jax.tree.map(lambda a: jnp.asarray(a)[None], draw)
        return trace_terms(one_draw, jnp.asarray(design))[0], jnp.all(is_valid)

    all_terms = prior_terms(job, 4 * count, seed=0)
    for index in range(4 * count):
        hyperparameters = prior_kernel(hyperprior, rng)
        kernel = hyperprior.kernel(problem.prior, hyperparameters)
        tau = hyperprior.tau_factor(problem.prior, hyperparameters) * 3 / rng.gamma(3)
        beta = np.sqrt(tau) * rng.normal(size=4 * structure.num_basis)
        terms, is_valid = sum_of_terms(take(all_terms, index), beta)
        # The prior has no box of too few rows, and no covariance that cannot be factorised.
        is_valid &= 48 * kernel.variances.sum() < hyperprior.max_trace
        if is_valid and tau < structure.ridge_prior.max_tau(48):
            covariance = reference.background_covariance(kernel, design, design)
            gp = rng.multivariate_normal(np.zeros(50), covariance, check_valid="ignore")
            # A fit reports inverse length scales of zero for a GP that is absent.
            scales = kernel.inverse_length_scales * kernel.variances.any()
            yield gp + np.asarray(terms), np.asarray(scales)


def ranks_of_truths(count, **options):
    """Return the ranks of f at three points, of three inverse length scales and of σ, in (0, 1)."""
    rng, ranks = np.random.default_rng(0), []
    # With one seed, as in a batch, the fits would share their Monte Carlo errors.
    for seed, (f, scales) in zip(range(count), draw_truths(count, rng), strict=False):
        y = f[:48] + rng.normal(size=48)
        fit = bppr.fit(
            X, y, prior=PRIOR, background="auto", seed=seed, progress_bar=False, **options
        )
        kernels = fit._posterior.function.kernels(0)
        errors = np.hstack(
            [
                np.concatenate(fit.predict_draws(np.vstack([X[-1:], X_NEW]))) - f[47:],
                kernels.inverse_length_scales[:, :3] - scales[:3],
                np.concatenate(fit._posterior.sigma) - 1,
            ]
        )
        # Consecutive draws share a kernel. The truth takes a random place among its ties.
        errors = errors[:: presets.KERNEL_PERIOD]
        place = np.sum(errors < 0, axis=0) + rng.random(7) * (1 + np.sum(errors == 0, axis=0))
        ranks.append(place / (len(errors) + 1))
    assert len(ranks) == count
    return np.array(ranks)


def smallest_p_value(ranks):
    return stats.kstest(ranks, "uniform").pvalue.min()


@pytest.mark.slow
def test_ranks_are_uniform_and_intervals_cover():
    """This takes the default's four chains. With little noise, one alone covers too seldom."""
    ranks = ranks_of_truths(600)
    coverage = np.mean(np.abs(ranks - 0.5) < 0.45, axis=0)
    print("The coverage of 90% intervals:", coverage)
    assert smallest_p_value(ranks) > 1e-3
    assert 0.86 < coverage[:3].mean() < 0.94 and 0.86 < coverage[3:6].mean() < 0.94, coverage


@pytest.mark.compiles
def test_ranks_of_a_few_fits_are_uniform():
    assert smallest_p_value(ranks_of_truths(FEW_FITS, num_chains=1)) > 1e-3


@pytest.mark.compiles
def test_a_wrong_evidence_is_caught(monkeypatch):
    right = KernelPosterior.log_evidence
    monkeypatch.setattr(KernelPosterior, "log_evidence", lambda *given: 0.02 * right(*given))
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0")
    loaded.forget()
    try:
        assert smallest_p_value(ranks_of_truths(FEW_FITS, num_chains=1)) < 1e-3
    finally:
        loaded.forget()
