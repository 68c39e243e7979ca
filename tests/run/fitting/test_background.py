"""Whole fits with a background: their draws against dense NumPy, and every way to read them."""

import functools
import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.config import presets
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.presets import PRESETS
from bppr_jax.model.gp.exact import ExactSolver
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.posterior import intervals, predict
from bppr_jax.posterior.analysis.shares import ridge_share
from bppr_jax.posterior.function.draw_table import DrawTable
from bppr_jax.posterior.function.inducing import InducingPoints
from bppr_jax.posterior.function.local import partition
from bppr_jax.run.engine.run import run_chains
from tests import reference
from tests.posterior.analysed import background_of, kernel_of, plain_scores
from tests.storage.helpers import assert_same_fit
from tests.support import quick_fit

RNG = np.random.default_rng(0)
X, X_NEW = RNG.random((64, 3)), RNG.random((200, 3))
NO_RIDGES = bppr.Prior(mean_ridges=1e-12)


def bump(X):
    """No sum of few ridges, and free of x3."""
    return np.exp(-4 * np.sum((X[:, :2] - 0.4) ** 2, axis=1))


Y = bump(X) + 0.02 * RNG.normal(size=64)


@pytest.fixture(scope="module")
def noisy():
    return quick_fit(X, Y, num_samples=10_000)


@pytest.fixture
def fixed_kernel(monkeypatch):
    """Make small data sets optimise and fix their kernel, as large ones do."""
    monkeypatch.setattr(presets, "MAX_RACE_ROWS", 0)
    monkeypatch.setattr(presets, "MAX_SAMPLED_KERNEL_ROWS", 0)


@pytest.fixture(scope="module")
def noiseless():
    return quick_fit(X, bump(X))


def dense(fit, chain):
    """For each draw: σ, I + ρK, the ridges' residuals, and f's moments at X_NEW; standardised."""
    posterior, results = fit._posterior, []
    ridges, x, new = posterior.function.ridges[0], posterior.design, posterior.inputs.encode(X_NEW)
    residuals, at_new = (
        (Y - Y.mean()) / Y.std() - plain_scores(ridges, x),
        plain_scores(ridges, new),
    )
    for draw in range(chain * fit.num_draws, (chain + 1) * fit.num_draws):
        kernel = kernel_of(fit, draw)
        covariance = np.eye(64) + reference.background_covariance(kernel, x, x)
        cross = reference.background_covariance(kernel, x, new)
        weights = np.linalg.solve(covariance, cross)
        sd = np.sqrt(kernel.prior_variances(new, np) - np.sum(weights * cross, axis=0))
        results.append(
            (
                ridges.sigma[draw, None],
                covariance,
                residuals[draw],
                at_new[draw] + residuals[draw] @ weights,
                sd,
            )
        )
    return map(np.array, zip(*results, strict=True))


@pytest.mark.parametrize("chain", [0, 1])
def test_draws_follow_the_dense_conditional_distribution(noisy, chain):
    sigma, _, _, mean, sd = dense(noisy, chain)
    z = ((noisy.predict_draws(X_NEW)[chain] - Y.mean()) / Y.std() - mean) / (sigma * sd)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z))
    assert z.std() == pytest.approx(1, abs=0.1)


def test_the_log_likelihood_and_the_predictive_are_each_rows_distribution_given_the_others(noisy):
    exported = noisy.to_arviz()
    ours, predicted = (
        exported.log_likelihood["y"].values[1],
        exported.posterior_predictive["y"].values[1],
    )
    sigma, covariance, residuals, *_ = dense(noisy, 1)
    precision = np.linalg.inv(covariance)
    variances = 1 / np.einsum("dii->di", precision)
    errors, sd = (
        np.einsum("dij,dj->di", precision, residuals) * variances,
        sigma * np.sqrt(variances),
    )
    np.testing.assert_allclose(ours, stats.norm.logpdf(errors, 0, sd) - np.log(Y.std()), atol=1e-5)
    z = ((predicted - Y) / Y.std() + errors) / sd
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z))
    assert z.std() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_inducing_points_give_the_exact_mean_of_a_smooth_process_and_know_a_rough_one(x64):
    rng = np.random.default_rng(0)
    x, sqrt_weights, y = rng.random((300, 2)), rng.uniform(0.5, 2, 300), rng.normal(size=(3, 300))
    smooth = Kernel.plain(np.ones(2), np.ones(()), np.array([5.0, 0, 0]))
    points = InducingPoints.of(smooth, x, 64)
    exact = ExactSolver.factorise(smooth, x, sqrt_weights).solve(y) @ smooth(x, x)
    np.testing.assert_allclose(points.solve(sqrt_weights, y) @ smooth(x[:64], x), exact, atol=1e-4)
    fitted_share = 1 - np.trace(np.linalg.inv(smooth.covariance(x, sqrt_weights))) / 300
    assert points.error(sqrt_weights) == pytest.approx(fitted_share, rel=0.1)
    rough = smooth._replace(inverse_length_scales=np.full(2, 30.0))
    assert InducingPoints.of(rough, x, 64).error(sqrt_weights) > 1


@pytest.mark.parametrize("error", [0.0, np.inf], ids=["inducing points", "local GPs"])
def test_a_large_data_set_gives_one_smooth_function_near_the_exact_one(noisy, monkeypatch, error):
    monkeypatch.setattr(InducingPoints, "error", lambda self, sqrt_weights: error)
    exact = background_of(noisy)
    # A quarter as many rows serve as inducing points, and 15 are about enough to carry the bump.
    long = replace(exact, process=replace(exact.process, exact_prediction_rows=60))
    function = replace(noisy._posterior.function, gps=(long,))
    ends = noisy._posterior.inputs.encode(X_NEW[:2])
    line = ends[0] + np.linspace(-1, 2, 2001)[:, None] * (ends[1] - ends[0])
    whole, blended = (
        f.take(np.arange(8)).gp_alone().at(line)[..., 0]
        for f in (noisy._posterior.function, function)
    )
    shares = long.local_gps.windows(line, np)
    assert len(shares) > 1 and np.any((shares > 0.1) & (shares < 0.9))
    assert 0 < np.std(blended - whole) < 0.5 * np.std(whole)
    fine, coarse = (np.abs(np.diff(blended[:, ::step])).max() for step in (1, 2))
    assert fine < 0.55 * coarse
    with jax.enable_x64(True):
        traced = DrawTable.of(function.take(np.arange(8)).gp_alone(), 0)(line[::40], 7)
    np.testing.assert_allclose(traced, blended[7, ::40], atol=1e-9)

    posterior = replace(noisy._posterior, function=function).take(np.arange(40))
    draws = predict.draws(posterior, X_NEW)[0]
    np.testing.assert_allclose(predict.mean(posterior, X_NEW), draws.mean(axis=0), atol=1e-9)
    bounds = np.quantile(draws, [0.1, 0.9], axis=0, method="hazen")
    np.testing.assert_allclose(intervals.interval(posterior, X_NEW, 0.8, None), bounds, atol=1e-9)
    compiled = predict.mean(posterior, np.tile(X_NEW, (21, 1)))[-200:]
    np.testing.assert_allclose(compiled, draws.mean(axis=0), atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(41, 600), st.sampled_from([1, 2, 5, 10**6]))
def test_the_windows_of_patches_add_up_to_one(seed, rows, levels):
    rng = np.random.default_rng(seed)
    x = np.floor(levels * rng.random((rows, 3)) ** 3) / levels
    patches, windows = partition(x, rng.random(3) * [1, 1, 0], 40)
    shares = windows(np.vstack([x, 3 * rng.normal(size=(50, 3))]), np)
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    assert shares.min() >= 0 and all(len(set(each)) == 40 for each in patches)
    if levels > rows:
        for patch, share in zip(patches, shares, strict=True):
            assert set(np.flatnonzero(share[:rows] > 1e-9)) <= set(patch)


def test_a_draw_is_one_function(noiseless, tmp_path):
    draws = noiseless.predict_draws(X_NEW).reshape(40, 200)
    np.testing.assert_allclose(noiseless.predict_draws(X_NEW[7:8]).ravel(), draws[:, 7], atol=1e-7)
    noiseless.save(tmp_path / "model.nc")
    loaded = bppr.load(tmp_path / "model.nc")
    assert_same_fit(loaded, noiseless)
    longer = loaded.resume(1000, progress_bar=False)
    np.testing.assert_allclose(longer.predict_draws(X_NEW)[1, :20], draws[20:], atol=1e-7)


@pytest.mark.compiles
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 1e-5)])
def test_as_function_has_the_background_in_either_precision(noiseless, double, tolerance):
    f, x = pickle.loads(pickle.dumps(noiseless.as_function())), X_NEW[:5]
    slopes = [noiseless.predict(x + h) - noiseless.predict(x - h) for h in 1e-3 * np.eye(3)]
    with jax.enable_x64(double):
        mean, gradient = jax.jit(jax.vmap(jax.value_and_grad(f)))(x)
        draws = jax.jit(jax.vmap(f, in_axes=(None, 0)))(x, np.array([3, -1]))
    assert mean.dtype == gradient.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(mean, noiseless.predict(x), atol=tolerance)
    np.testing.assert_allclose(gradient, np.transpose(slopes) / 2e-3, atol=2e-4)
    np.testing.assert_allclose(draws, noiseless.predict_draws(x)[[0, 1], [3, -1]], atol=tolerance)


@pytest.mark.slow
def test_as_function_has_a_hessian_in_single_precision(noisy):
    # Of one draw, since the mean has a kink of some ridge within any step.
    f = functools.partial(noisy.as_function(), draw=3)
    gradient = jax.jit(jax.grad(f))
    bends = [gradient(X_NEW[0] + h) - gradient(X_NEW[0] - h) for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.hessian(f))(X_NEW[0]), np.array(bends) / 2e-3, atol=0.02)


def test_it_beats_the_ridges_alone_on_a_smooth_function(noiseless):
    alone = quick_fit(X, bump(X), background=False, prior=bppr.Prior(max_ridges=32))
    errors = [np.std(fit.predict(X_NEW) - bump(X_NEW)) for fit in (noiseless, alone)]
    assert errors[0] < 0.3 * errors[1]
    lower, upper = noiseless.predict_interval(X_NEW, noise=False)
    assert np.mean((lower < bump(X_NEW)) & (bump(X_NEW) < upper)) > 0.85
    assert "ridges and a background" in str(noiseless) and "no background\n" in str(alone)


def test_auto_doubts_a_background_that_pure_noise_does_not_need():
    fit = quick_fit(X, np.random.default_rng(1).normal(size=64), num_samples=4000)
    assert 0.1 < background_of(fit).present.mean() < 0.8 and "of the draws" in str(fit)
    assert np.std(fit.predict(X_NEW)) < 0.2


def test_the_summary_says_what_the_ridges_carry_and_when_noise_is_in_doubt(noisy):
    assert "ridges carry 0% of f" in str(quick_fit(X, Y, prior=NO_RIDGES))
    ridge = quick_fit(X, np.abs(X - 0.5) @ [3, 2, 4] + Y - bump(X), num_warmup=4000)
    assert (
        ridge_share(ridge._posterior) > 0.9 and "ridges carry" in plots.ridges(ridge).get_suptitle()
    )
    rough = quick_fit(X[:30], np.sin(40 * X[:30]).prod(axis=1))
    assert "noise_sd=0" in str(rough) and "noise_sd=0" in rough.diagnose().message
    assert "noise_sd=0" not in str(noisy)


@pytest.mark.parametrize("options", [{}, {"noise_sd": 0}, {"init_strategy": "empty"}])
def test_a_ridge_along_many_inputs_is_found_from_few_rows(options):
    x = np.random.default_rng(0).random((264, 8))
    f = np.tanh(2 * (x - 0.5) @ [1, -0.5, 0.8, 0.4, -1, 0.7, -0.6, 0.9])
    fit = quick_fit(x[:64], f[:64], num_warmup=4200, **options)  # the default's, with its race
    assert "varies fastest along" in str(fit) or ridge_share(fit._posterior) > 0.5
    assert np.std(fit.predict(x[64:]) - f[64:]) < 0.04 * f.std()


def test_the_analyses_see_inputs_that_are_in_no_ridge():
    fit = quick_fit(X, Y, prior=NO_RIDGES)
    assert fit._posterior.num_ridges.mean() < 0.1  # A box may come and go.
    table = fit.ridges()
    assert list(table["kind"]) == ["background"] and set(table["inputs"][0][:2]) == {"x1", "x2"}
    assert table["sd"][0] == pytest.approx(fit.predict_draws(X)[0, -1].std())
    assert plots.ridges(fit).axes[0].get_xlabel().startswith("background")
    assert fit.inclusion(threshold=100).values.tolist() == [1, 1, 0]
    assert np.argwhere(fit.interactions(threshold=100).values).tolist() == [[0, 1], [1, 0]]
    totals = fit.sobol(num_points=256)["total"].mean(("chain", "draw"))
    assert totals[:2].min() > 0.4 and totals[2] < 0.02
    assert fit.ale("x1").mean(("chain", "draw")).idxmax() == pytest.approx(0.4, abs=0.1)


def test_draws_with_and_without_a_background_are_pooled():
    y = np.random.default_rng(1).normal(size=64)
    fit = quick_fit(X, y, num_samples=4000)
    absent = ~background_of(fit).present.reshape(2, -1)
    assert "background" not in set(fit.ridges(*np.argwhere(absent)[0].tolist())["kind"])
    np.testing.assert_allclose(fit.as_function()(X[:3]), fit.predict(X[:3]), atol=1e-5)
    expected = stats.norm.logpdf(y, fit.predict_draws(X), fit._posterior.sigma)
    results = fit.to_arviz().log_likelihood["y"].values
    np.testing.assert_allclose(results[absent], expected[absent], rtol=1e-6)


def test_components_categories_and_repeated_rows():
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"]).assign(side=["left", "right"] * 32)
    frame.iloc[-4:] = frame.iloc[:4].to_numpy()
    inputs = frame[["a", "b"]].to_numpy(float)
    outputs = np.column_stack([bump(inputs), inputs[:, 0] * (frame["side"] == "left")])
    fit = quick_fit(frame, outputs, num_components=2, background=True)
    np.testing.assert_allclose(fit.predict(frame), outputs, atol=0.01)
    np.testing.assert_allclose(
        fit.as_function()(frame, 25), fit.predict_draws(frame)[1, 5], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sampling_with_every_row_as_a_neighbour_is_exact(fixed_kernel, vectorized):
    job = prepare_job(
        X, Y, background=True, num_chains=2, num_warmup=1000, num_samples=1000, thinning=50
    )
    residual = job.options.method.residual
    residual = replace(
        residual, gp=replace(residual.gp, exact_rows=0, dense_rows=16, neighbours=63)
    )
    method = replace(job.options.method, residual=residual)
    job = replace(job, options=replace(job.options, method=method))
    tasks = job.tasks(vectorized)
    chains = list(map(job.start, tasks))
    run_chains(tasks, chains)
    np.testing.assert_allclose(
        bppr.Fit(job, chains)._posterior.sigma,
        quick_fit(X, Y, background=True)._posterior.sigma,
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("options", "background"),
    [
        ({}, "auto"),
        ({"preset": "thorough"}, "auto"),
        ({"preset": "paper"}, False),
        ({"preset": "paper", "background": "auto"}, False),
        ({"prior": bppr.Prior(max_ridges=1)}, False),
        ({"prior": bppr.Prior(max_inputs=1)}, False),
        ({"prior": bppr.Prior(max_inputs=1), "background": "auto"}, "auto"),
    ],
)
def test_which_calls_get_a_background(options, background):
    assert prepare_job(X, Y, **options).options.background == background


@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")
def test_a_warm_up_that_is_not_fixed_goes_on_while_sigma_falls(monkeypatch, tmp_path):
    short = PRESETS["default"]._replace(
        num_chains=2, num_warmup=2000, num_samples=1000, num_draws=20
    )
    monkeypatch.setitem(PRESETS, "default", short)
    monkeypatch.setattr(type(short), "for_data", lambda self, *sizes: self)
    options = {"background": False, "prior": bppr.Prior(max_ridges=32), "progress_bar": False}
    fit = bppr.fit(X, bump(X), **options)
    taken = fit._posterior.stats.warmup
    assert taken.min() > 2000 and taken.max() <= 6000 and f"{taken.max():,}" in str(fit)
    fixed = bppr.fit(X, bump(X), num_warmup=int(taken[0, 0]), **options)
    assert (fixed._posterior.stats.warmup == taken[0, 0]).all()
    np.testing.assert_array_equal(fixed._posterior.sigma[0], fit._posterior.sigma[0])
    fit.save(tmp_path / "model.nc")
    longer = bppr.load(tmp_path / "model.nc").resume(500, progress_bar=False)
    np.testing.assert_array_equal(longer._posterior.sigma[:, :20], fit._posterior.sigma)


@pytest.mark.parametrize(
    ("rows", "inputs", "tried"),
    [
        *[(19, 2, False), (20, 2, True), (8193, 2, True)],
        *[(40, 40, True), (40, 41, False), (300, 200, True), (300, 201, False)],
    ],
)
def test_auto_tries_a_background_only_on_some_sizes(rows, inputs, tried):
    x = np.random.default_rng(0).random((rows, inputs))
    assert bool(prepare_job(x, x[:, 0]).options.background) == tried
    assert prepare_job(x, x[:, 0], background=True).options.background is True


@pytest.mark.compiles
def test_among_many_inputs_the_fixed_kernel_includes_those_that_matter(fixed_kernel):
    rng = np.random.default_rng(0)
    x, noise = rng.random((128, 24)), 0.02 * rng.normal(size=128)

    def read(y):
        fit = quick_fit(x, y + noise, background=True, num_warmup=3000)
        return np.array([each.chain.unknowns["kernel_rates"][:24] > 0 for each in fit._chains])

    narrow = read(bump(x))
    assert narrow[:, :2].all() and narrow.sum(axis=1).max() <= 8
    assert read(np.sum((x - 0.2) ** 2, axis=1)).all()
