"""Prediction from exact formulas on a few weighted draws, against dense algebra and all draws."""

import subprocess
import sys
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import bppr_jax as bppr
from bppr_jax.model.responses.normal import normal_cdf
from bppr_jax.posterior import condensing, predict, row_blocks
from bppr_jax.posterior.function import evaluation
from bppr_jax.posterior.function.quantiles import central_interval
from bppr_jax.posterior.function.selection import MEAN_TOLERANCE, choose_weights
from tests import reference
from tests.posterior.analysed import kernel_of, plain_scores
from tests.support import quick_fit

RNG = np.random.default_rng(0)
X, X_NEW, NOISE = RNG.random((64, 3)), RNG.random((300, 3)), RNG.normal(size=64)
SEEDS = st.integers(0, 2**32 - 1)


def bump(X):
    return np.exp(-4 * np.sum((X[:, :2] - 0.4) ** 2, axis=1)) + 0.3 * X[:, 2]


Y = bump(X) + 0.03 * NOISE
CURVES = np.outer(Y, [1, 2, 0.5]) + np.outer(np.sin(3 * X[:, 2]), [1, -0.3, 0.5]) + 1
CASES = {
    "plain": (Y, {}),
    "log": (np.exp(2 * Y), {"transform": "log"}),
    "curves": (CURVES, {"num_components": 2}),
    "logged curves": (CURVES, {"num_components": 2, "transform": "log"}),
    "limits": (np.maximum(Y, 0.5), {"limits": (0.5, None)}),
    "student": (Y, {"likelihood": "student"}),
    "heteroscedastic": (Y + 0.2 * X[:, 0] * NOISE, {"likelihood": "heteroscedastic"}),
    "bernoulli": (Y + 0.1 * NOISE > 0.7, {"likelihood": "bernoulli"}),
}
OWN_SAMPLER = ("limits", "student", "heteroscedastic", "bernoulli")
EVERY_CASE = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in (*OWN_SAMPLER, "logged curves")))
    for name in CASES
]


@cache
def fitted(case):
    y, options = CASES[case]
    return quick_fit(X, y, num_samples=10_000, background=True, **options)


def test_the_members_are_the_dense_conditional_normals():
    posterior = fitted("plain")._posterior
    mixture, ridges = condensing.mixture(posterior, 0), posterior.function.ridges[0]
    x, new = posterior.design, posterior.inputs.encode(X_NEW)
    means, variances = mixture.members(new, np, evaluation.evaluate_in_numpy)
    residuals, terms = (Y - Y.mean()) / Y.std() - plain_scores(ridges, x), plain_scores(ridges, new)
    for member, draw in enumerate(mixture.draws):
        kernel = kernel_of(fitted("plain"), draw)
        cross = reference.background_covariance(kernel, x, new)
        weights = np.linalg.solve(np.eye(64) + reference.background_covariance(kernel, x, x), cross)
        prior_variance = kernel.variances.sum() * reference.amplitude(kernel, new) ** 2
        variance = ridges.sigma[draw] ** 2 * (prior_variance - np.sum(weights * cross, axis=0))
        np.testing.assert_allclose(
            means[member], terms[draw] + residuals[draw] @ weights, atol=1e-7
        )
        np.testing.assert_allclose(variances[member], variance, rtol=1e-5)
    assert len(mixture.draws) < posterior.total_draws / 4
    expected = Y.mean() + Y.std() * mixture.weights @ means
    np.testing.assert_allclose(fitted("plain").predict(X_NEW), expected, atol=1e-9)


@pytest.mark.parametrize("case", EVERY_CASE)
def test_the_mean_and_the_spread_are_those_of_the_draws(case):
    fit = fitted(case)
    f, y = (np.concatenate(fit.predict_draws(X_NEW, noise)) for noise in (False, True))
    # Where f is certain, as far beyond a limit, its sd is no scale for an error.
    scale = np.maximum(f.std(axis=0), 0.2 * f.std(axis=0).mean())
    assert np.sqrt(np.mean(((fit.predict(X_NEW) - f.mean(axis=0)) / scale) ** 2)) < 0.1
    mean, sd = predict.moments(fit._posterior, X_NEW)
    np.testing.assert_allclose(mean.ravel(), fit.predict(X_NEW).ravel(), atol=1e-9)
    if case != "student":  # whose sd is defined by its interval
        assert sd.mean() == pytest.approx(y.std(axis=0).mean(), rel=0.05)
        assert fit.predict_noise(X_NEW).mean() == pytest.approx((y - f).std(0).mean(), rel=0.05)
    for noise, draws in ((False, f), (True, y)):
        lower, upper = fit.predict_interval(X_NEW, noise=noise)
        width = np.diff(np.quantile(draws, [0.025, 0.975], axis=0, method="hazen"), axis=0)
        assert np.mean(upper - lower) == pytest.approx(width.mean(), rel=0.05)


@pytest.mark.parametrize("case", ["plain", "logged curves"])
def test_the_compiled_evaluator_gives_the_values_of_numpy(case, monkeypatch):
    fit = fitted(case)

    def everything():
        draws = fit.predict_draws(X_NEW[:100], draws=np.arange(20))
        return np.stack([fit.predict(X_NEW[:100]), *fit.predict_interval(X_NEW[:100]), *draws])

    with mock.patch.object(evaluation, "add_block", side_effect=AssertionError("It compiled.")):
        in_numpy = everything()
    monkeypatch.setattr(evaluation, "COMPILED_ROWS", 1)
    monkeypatch.setattr(row_blocks, "MAX_ROWS", 64)
    with mock.patch.object(evaluation, "add_block", wraps=evaluation.add_block) as compiled:
        np.testing.assert_allclose(everything(), in_numpy, atol=1e-7)
    assert compiled.called


@pytest.mark.parametrize("background", [True, False])
def test_one_output_needs_only_its_component(background):
    outputs = pd.DataFrame({"bump": Y, "wave": 100 * np.sin(3 * X[:, 2]) + NOISE})
    fit = quick_fit(X, outputs, background=background)
    alone = fit.predict(X_NEW, output="wave"), *fit.predict_interval(X_NEW, output=-1)
    assert ("mixture", 1) in fit._posterior.derived and ("mixture", 0) not in fit._posterior.derived
    np.testing.assert_allclose(alone[0], fit.predict(X_NEW)[:, 1], atol=1e-8)
    together = np.array(fit.predict_interval(X_NEW))[..., 1]
    assert np.abs(alone[1:] - together).mean() < 0.03 * np.diff(together, axis=0).mean()
    draws = fit.predict_draws(X_NEW)[..., 1]
    np.testing.assert_allclose(fit.predict_draws(X_NEW, output="wave"), draws, atol=1e-5)
    np.testing.assert_allclose(fit.predict_draws(X_NEW, draws=3, output=1), draws[0, 3], atol=1e-5)
    assert fit.predict_draws(X_NEW, noise=True, output=0).shape == draws.shape
    with pytest.raises(ValueError, match="no output named 'waves'"):
        fit.predict(X_NEW, output="waves")


def test_a_saved_fit_keeps_its_weights_and_predicts_without_scipy_or_a_device(tmp_path):
    fit = fitted("plain")
    fit.save(tmp_path / "model.nc")
    with mock.patch.object(condensing, "choose_weights", side_effect=AssertionError):
        loaded = bppr.load(tmp_path / "model.nc")
        np.testing.assert_array_equal(loaded.predict(X_NEW), fit.predict(X_NEW))
    code = (
        "import sys, bppr_jax, jax._src.xla_bridge as bridge;"
        "bppr_jax.load(sys.argv[1]).predict([[0.5, 0.5, 0.5]]);"
        "assert not {'scipy', 'pandas'} & set(sys.modules);"
        "assert not bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "model.nc"], check=True)


def test_a_long_prediction_shows_a_bar_in_a_terminal_alone(monkeypatch, capsys):
    monkeypatch.setattr(row_blocks, "MAX_ROWS", 16)
    monkeypatch.setattr(row_blocks, "SECONDS_FOR_A_BAR", 0)
    fitted("plain").predict(X_NEW)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fitted("plain").predict(X_NEW)
    assert "predicting" in capsys.readouterr().err


def test_noise_differs_from_call_to_call_unless_the_call_is_the_same():
    fit, row = fitted("plain"), X_NEW[:1]
    sigma = fit._posterior.sigma.ravel()

    def noise(X, draw, **options):
        noisy = fit.predict_draws(X, noise=True, draws=draw, **options)
        return (noisy - fit.predict_draws(X, draws=draw))[0] / sigma[draw]

    assert np.std([noise(row, draw) for draw in range(100)]) == pytest.approx(1, abs=0.25)
    assert np.std([noise(row, draw, seed=1) for draw in range(100)]) == pytest.approx(1, abs=0.25)
    assert np.std([noise(x[None], 0) for x in X_NEW[:100]]) == pytest.approx(1, abs=0.25)
    assert noise(row, 5) == noise(row, 5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(SEEDS, st.integers(1, 30), st.sampled_from([0.5, 0.95, 0.9999]), st.floats(0, 2))
def test_an_interval_has_its_probability_under_any_mixture(seed, members, prob, unevenness):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet(np.ones(members)), rng.standard_t(3, (members, 20))
    sds = np.exp(unevenness * rng.normal(size=means.shape))
    lower, upper = central_interval(weights, means, sds**2, prob)
    slack = 0.005 * (upper - lower)
    for end, level in ((lower, (1 - prob) / 2), (upper, (1 + prob) / 2)):
        below, above = (weights @ ndtr((end + shift - means) / sds) for shift in (-slack, slack))
        assert np.all((below <= level) & (level <= above))


def test_an_interval_of_point_masses_ends_on_them():
    means = np.array([[0.0, 7.0], [1.0, 7.0], [5.0, 7.0]])
    bounds = central_interval(np.array([0.01, 0.89, 0.1]), means, 0 * means, 0.9)
    np.testing.assert_allclose(bounds, [[1, 7], [5, 7]], atol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(SEEDS)
def test_a_few_weighted_draws_match_the_mean_at_points_that_were_not_probed(seed):
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(200, 6)) @ rng.normal(size=(6, 400))
    variances = np.exp(0.3 * rng.normal(size=(200, 1))) * np.ones(400)
    probes, others = slice(200), slice(200, None)
    weights = choose_weights(
        *(a[:, probes] for a in (means, variances, variances)),
        np.r_[:200] // 5,
        np.full(200, 1 / 200),
    )
    assert weights.min() == 0 and weights.sum() == pytest.approx(1) and np.mean(weights > 0) < 0.4
    errors = (weights @ means - means.mean(axis=0)) / np.sqrt(means.var(axis=0) + variances.mean())
    assert np.sqrt(np.mean(errors[others] ** 2)) < 1.5 * MEAN_TOLERANCE


def test_the_normal_cdf_is_scipys():
    t = np.linspace(-36, 10, 4001)
    np.testing.assert_allclose(normal_cdf(t), ndtr(t), rtol=1e-11)


@pytest.mark.parametrize("case", EVERY_CASE)
def test_leave_one_out_results_are_in_the_order_of_the_users_rows(case):
    posterior = fitted(case)._posterior
    gp = posterior.function.gps[0]
    np.testing.assert_allclose(gp.x[gp.row_positions], posterior.design)
