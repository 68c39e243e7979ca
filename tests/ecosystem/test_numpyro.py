import itertools
import os
import pickle
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import integrate, stats
from threadpoolctl import threadpool_limits

import bppr_jax as bppr
from bppr_jax.numpyro import BPPRKernel, PowerSpherical, prior_draws, to_fit
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (60, 3))
Y = 10 * (np.sin(2 * X[:, 0]) + 2 * X[:, 1] ** 2) + RNG.normal(size=60)
WEIGHTS = np.array([1.0, 2.0, 0.5])
PRIOR_ALONE = bppr.Prior(
    tau_shape=1e6, tau_scale=1e-6, mean_ridges=3, max_ridges=5, size_decay=1, input_weights=WEIGHTS
)


def run(kernel, **options):
    defaults = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, **defaults | options)
    with jax.enable_x64(True), threadpool_limits(1, user_api="blas"):
        mcmc.run(jax.random.key(0))
        jax.block_until_ready(mcmc.last_state)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return run(BPPRKernel(X, Y), num_warmup=100, num_samples=201, thinning=2)


def prior_recovery(chain_method):
    """z-scores, by batch means, of M and of the ridges' inputs against their exact prior."""
    kernel = BPPRKernel(X, Y, prior=PRIOR_ALONE)
    mcmc = run(kernel, num_warmup=50, num_samples=2000, chain_method=chain_method)
    with pytest.warns(UserWarning, match="press against max_ridges=5"):
        draws = to_fit(mcmc)._posterior.function.ridges[0]
    count = np.asarray(mcmc.get_samples(group_by_chain=True)["num_ridges"]).ravel()
    poisson = stats.poisson(3).pmf(range(6)) / stats.poisson(3).cdf(5)
    errors = [(count == m) - poisson[m] for m in range(6)]
    used = np.arange(draws.inputs.shape[-1]) < draws.size[..., None]
    masks = np.sum(used * 2**draws.inputs, axis=-1)
    for size in (1, 2, 3):
        sets = np.array(list(itertools.combinations(range(3), size)))
        weights = WEIGHTS[sets].prod(axis=1)
        for inputs, weight in zip(sets, weights / weights.sum(), strict=True):
            share = weight / size / (1 + 1 / 2 + 1 / 3)
            errors.append(np.sum(masks == np.sum(2**inputs), axis=1) - share * count)
    means = np.reshape(errors, (len(errors), 50, -1)).mean(axis=2)
    return means.mean(axis=1) / stats.sem(means, axis=1)


@pytest.mark.compiles
@pytest.mark.parametrize(
    "method", ["sequential", pytest.param("vectorized", marks=pytest.mark.slow)]
)
def test_the_kernel_recovers_the_prior(method):
    assert np.abs(prior_recovery(method)).max() < 4


@pytest.mark.compiles
def test_the_fit_holds_the_samples_and_agrees_with_the_engine(mcmc):
    fit, samples = to_fit(mcmc), mcmc.get_samples(group_by_chain=True)
    assert (fit.num_chains, fit.num_draws) == (2, 100)
    assert fit.prior == mcmc.sampler.prior and fit.prior.max_ridges == 32
    assert set(samples) == {"sigma", "tau", "num_ridges"}
    for name, values in samples.items():
        np.testing.assert_allclose(getattr(fit._posterior, name)[..., 0], values)
    assert not np.array_equal(*np.asarray(samples["sigma"]))
    engine = quick_fit(X, Y, prior=fit.prior, num_warmup=5000, num_samples=10_000)
    spread = engine.predict_draws(X).std(axis=(0, 1))
    assert np.sqrt(np.mean(((fit.predict(X) - engine.predict(X)) / spread) ** 2)) < 0.5
    assert fit._posterior.sigma.mean() == pytest.approx(engine._posterior.sigma.mean(), rel=0.1)


@pytest.mark.compiles
def test_the_fit_diagnoses_saves_and_resumes(mcmc, tmp_path):
    fit = to_fit(mcmc)
    assert 0 < fit.diagnose().sampler["acceptance"].sel(move="birth") < 1
    fit.save(tmp_path / "model.nc")
    longer = bppr.load(tmp_path / "model.nc").resume(
        10 * mcmc.sampler.sweep_length, progress_bar=False
    )
    assert longer.num_draws == 105
    np.testing.assert_allclose(longer.predict_draws(X)[:, :100], fit.predict_draws(X))
    assert np.abs(longer.predict_draws(X)[:, 100:] - fit.predict(X)).max() < 6


@pytest.mark.compiles
def test_a_pickle_keeps_64_bits_and_its_fit_resumes(mcmc):
    copy = pickle.loads(pickle.dumps(mcmc))
    np.testing.assert_array_equal(copy.get_samples()["sigma"], mcmc.get_samples()["sigma"])
    more = 2 * mcmc.sampler.sweep_length
    ours, theirs = (to_fit(each).resume(more, progress_bar=False) for each in (copy, mcmc))
    np.testing.assert_array_equal(ours.predict_draws(X), theirs.predict_draws(X))
    np.testing.assert_array_equal(*(each._posterior.stats.acceptance for each in (ours, theirs)))


@pytest.mark.compiles
def test_arviz_reads_the_run(mcmc):
    data = az.from_numpyro(mcmc)
    np.testing.assert_array_equal(data.posterior["sigma"], to_fit(mcmc)._posterior.sigma[..., 0])
    assert data.sample_stats["acceptance_rate"].shape == (2, 100, 1)


@pytest.mark.slow
def test_parallel_chains_run_under_a_scoped_x64():
    code = """
import numpyro
numpyro.set_host_device_count(2)
import jax, numpy as np, bppr_jax.numpyro
X = np.random.default_rng(0).random((48, 3))
kernel = bppr_jax.numpyro.BPPRKernel(X, X[:, 0], preset="paper")
mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=10, num_chains=2)
with jax.enable_x64(True):
    mcmc.run(jax.random.key(0))
print(mcmc.chain_method, np.unique(mcmc.get_samples()["sigma"]).size)
"""
    # Under either name NumPyro shows no bar anyway.
    names = {k: v for k, v in os.environ.items() if k not in ("CI", "PYTEST_XDIST_WORKER")}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=names)
    assert result.stdout == "parallel 20\n" and "progress bar is off" in result.stderr


@pytest.mark.slow
def test_warm_up_is_no_sample_and_tuning_ends_with_it(x64, capsys):
    kernel = BPPRKernel(X, Y, prior=bppr.Prior(max_ridges=1))
    mcmc = MCMC(kernel, num_warmup=20, num_samples=10)
    mcmc.warmup(jax.random.PRNGKey(0))
    with pytest.raises(ValueError, match=r"those of mcmc\.warmup"):
        to_fit(mcmc)
    tuned = mcmc.last_state.chain.log_step
    mcmc.run(jax.random.PRNGKey(1))
    np.testing.assert_array_equal(mcmc.last_state.chain.log_step, tuned)
    assert to_fit(mcmc).predict_draws(X).shape == (1, 10, 60)
    mcmc.print_summary()
    assert "sigma" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "method"), [("paper", "vectorized"), ("thorough", "sequential")]
)
def test_several_outputs_under_the_other_presets(preset, method):
    outputs = np.column_stack([Y, 10 * X[:, 2] + np.random.default_rng(1).normal(size=60)])
    kernel = BPPRKernel(X, outputs, preset=preset, num_components=2)
    mcmc = run(kernel, num_warmup=80, num_samples=20, num_chains=3, chain_method=method)
    fit, sigma = to_fit(mcmc), mcmc.get_samples(group_by_chain=True)["sigma"]
    assert sigma.shape == (3, 20, 2)
    np.testing.assert_allclose(fit._posterior.sigma, sigma)
    assert np.all(np.std(fit.predict(X) - outputs, axis=0) < 2)
    assert ("swap_rate" in fit.diagnose().sampler) == (preset == "thorough")


def test_misuse_of_the_kernel_is_explained():
    mcmc, key = MCMC(BPPRKernel(X, Y), num_warmup=1, num_samples=1), jax.random.key(0)
    with pytest.raises(ValueError, match="enable_x64"):
        mcmc.run(key)
    with jax.enable_x64(True):
        with pytest.raises(TypeError, match="a key alone"):
            mcmc.run(key, X, Y)
        with pytest.raises(ValueError, match="no init_params"):
            mcmc.run(key, init_params={"tau": 1.0})
    with pytest.raises(ValueError, match="no samples yet"):
        to_fit(mcmc)
    with pytest.raises(TypeError, match="got NUTS"):
        to_fit(MCMC(NUTS(potential_fn=jnp.sum), num_warmup=1, num_samples=1))
    assert BPPRKernel(X, Y, prior=bppr.Prior(max_ridges=70)).prior.max_ridges == 70


@jax.jit
def describe(distribution):
    x = distribution.sample(jax.random.key(0), (20_000,))
    return (
        x,
        distribution.log_prob(x),
        distribution.mean,
        distribution.variance,
        distribution.entropy(),
    )


@pytest.mark.parametrize("concentration", [0.0, 3.0, 1000.0])
@pytest.mark.parametrize("loc", [[0.6, -0.8], [0.5, 0.5, -0.5, 0.0, 0.5]])
def test_power_spherical_samples_follow_the_density(x64, loc, concentration):
    distribution, beta = PowerSpherical(loc, concentration), (len(loc) - 1) / 2
    x, log_prob, mean, variance, entropy = jax.device_get(describe(distribution))
    assert distribution.support(x).all()
    assert stats.kstest((1 + x @ loc) / 2, stats.beta(concentration + beta, beta).cdf).pvalue > 1e-3
    assert np.all(np.abs(x.mean(axis=0) - mean) < 4.5 * stats.sem(x))
    np.testing.assert_allclose(x.var(axis=0), variance, rtol=0.08)
    np.testing.assert_allclose(-log_prob.mean(), entropy, atol=0.05)


@pytest.mark.parametrize("concentration", [0.0, 2.5, 1000.0])
def test_power_spherical_density_is_the_papers_normalised(x64, concentration):
    angle = np.linspace(0, 3.14, 20_001)
    points = np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)])
    log_prob = np.asarray(PowerSpherical([0, 0, 1], concentration).log_prob(points))
    power = concentration * np.log((1 + np.cos(angle)) / 2)
    np.testing.assert_allclose(log_prob - log_prob[0], power, rtol=1e-8, atol=1e-10)
    mass = integrate.simpson(np.exp(log_prob) * 2 * np.pi * np.sin(angle), x=angle)
    assert mass == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_power_spherical_broadcasts_and_differentiates():
    distribution = PowerSpherical(
        jnp.eye(3)[:2], jnp.array([[1.0], [1e6], [0.0]]), validate_args=True
    )
    x, log_prob, mean, variance, entropy = jax.device_get(describe(distribution))
    assert x.shape == (20_000, 3, 2, 3) and mean.shape == variance.shape == (3, 2, 3)
    assert distribution.support(x).all()
    np.testing.assert_allclose(-log_prob.mean(axis=0), entropy, atol=0.05)

    def mean_cosine(concentration):
        distribution = PowerSpherical(jnp.eye(3)[0], concentration)
        return distribution.sample(jax.random.key(1), (5000,))[:, 0].mean()

    np.testing.assert_allclose(jax.jit(jax.grad(mean_cosine))(2.0), 2 / (2 + 2) ** 2, rtol=0.1)
    with pytest.raises(ValueError, match="two or more dimensions"):
        PowerSpherical([1.0], 1.0)
    with pytest.raises(ValueError, match="invalid loc"):
        PowerSpherical([1.0, 1.0], 1.0, validate_args=True)


@pytest.mark.compiles
def test_prior_draws_scale_with_sigma_and_tau():
    prior = bppr.Prior(mean_ridges=1, tau_shape=3, tau_scale=1)
    draws = prior_draws(X, sigma=1, num_draws=301, prior=prior)
    assert draws.shape == (301, 60)
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=1e-10)
    assert np.mean(np.ptp(draws, axis=1) == 0) == pytest.approx(np.exp(-1), abs=0.1)
    wider = bppr.Prior(mean_ridges=1, tau_shape=3, tau_scale=9)
    scaled = prior_draws(X, X[:5], sigma=2, num_draws=301, prior=wider)
    np.testing.assert_allclose(scaled, 6 * draws[:, :5], atol=1e-8)


@pytest.mark.slow
def test_prior_draws_of_the_papers_model_follow_the_g_prior():
    """With one spline ridge, |f|² / σ² is τ times a chi-squared variable on 1 + K degrees."""
    prior = bppr.Prior(mean_ridges=1e4, max_ridges=1, num_basis=4)
    draws = prior_draws(X, sigma=2, num_draws=2000, preset="paper", prior=prior)
    ratio = np.sum(draws**2, axis=1) / 2**2 / len(X) / 5
    assert stats.kstest(ratio, stats.f(5, 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("sigma", "error"), [(0, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_prior_draws_need_a_sigma(sigma, error):
    with pytest.raises(error, match="sigma must be"):
        prior_draws(X, sigma=sigma)
