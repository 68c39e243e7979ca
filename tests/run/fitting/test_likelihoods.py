"""Student's t, changing variance and two classes, through the whole product."""

import contextlib
import functools

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bppr_jax as bppr
from bppr_jax import plots
from bppr_jax.config.intake import prepare_job
from bppr_jax.model.padding import shuffled_order
from bppr_jax.sklearn import BPPRClassifier
from tests import reference
from tests.posterior.analysed import background_of, kernel_of
from tests.storage.helpers import assert_same_fit, watch_chunks
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

rng = np.random.default_rng(0)
X = pd.DataFrame({"a": rng.random(64), "b": rng.random(64), "side": rng.choice(["l", "r"], 64)})
F = (np.sin(5 * X["a"]) + (X["side"] == "r")).to_numpy()
NOISE, FAR, SD = rng.standard_normal(64), [3, 17, 40], np.where(X["b"] > 0.5, 0.8, 0.05)
Y = {
    "student": F + 0.1 * NOISE + 6 * np.isin(np.arange(64), FAR),
    "heteroscedastic": F + SD * NOISE,
    "bernoulli": np.where(3 * (F - 0.5) + NOISE > 0, "yes", "no"),
}
LONG = {"num_warmup": 2500, "num_samples": 3000, "background": False}
each_likelihood = pytest.mark.parametrize("likelihood", Y)


@functools.cache
def fitted(likelihood):
    return quick_fit(X, Y[likelihood], likelihood=likelihood, **LONG)


def test_student_ignores_outliers_and_names_them():
    fit = fitted("student")
    assert np.std(fit.predict(X) - F) < 0.08
    table = fit.outliers()
    assert table.index[table["outlier"]].tolist() == FAR and table["weight"][FAR].max() < 0.01
    data = fit.to_arviz(X)
    nu, sigma, f = (data.posterior[name].values for name in ("nu", "sigma", "f"))
    expected = stats.t.logpdf(Y["student"], nu[..., None], f, sigma[..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    assert nu.mean() < 3.5 and "nu" in str(fit) and "nu" in str(fit.diagnose())


def test_outliers_are_numbered_as_the_caller_numbers_rows():
    weights = 1.0 * (np.arange(64) != 5)
    table = quick_fit(X, Y["student"], likelihood="student", weights=weights, **LONG).outliers()
    assert sorted(table["weight"].nsmallest(3).index) == FAR and 5 not in table.index


def test_the_learned_noise_is_that_of_the_data():
    fit, clear = fitted("heteroscedastic"), np.abs(X["b"] - 0.5) > 0.15
    assert np.abs(np.log(fit.predict_noise(X) / SD))[clear].mean() < 0.4
    data, posterior = fit.to_arviz(X), fit._posterior
    scales = posterior.noise.kind.scales(posterior.noise.parameters, posterior.design)
    np.testing.assert_allclose(np.log(scales).mean(axis=1), 0, atol=1e-9)
    scales = posterior.by_chain(scales / np.sqrt(np.mean(scales**2, axis=1, keepdims=True)))
    sd = data.posterior["sigma"].values[..., None] * scales
    expected = stats.norm.logpdf(Y["heteroscedastic"], data.posterior["f"], sd)
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    assert plots.noise(fit).get_xlabel() == "b"
    assert len(plots.noise(fit, "side").get_xticks()) == 2


@pytest.mark.parametrize("likelihood", ["student", "heteroscedastic"])
def test_intervals_are_those_of_the_noisy_draws_and_arviz_prefers_the_right_distribution(
    likelihood,
):
    fit = fitted(likelihood)
    draws = np.concatenate([fit.predict_draws(X[:8], True, seed=seed) for seed in range(20)])
    lower, upper = fit.predict_interval(X[:8], 0.9)
    np.testing.assert_allclose(
        ((lower < draws) & (draws < upper)).mean(axis=(0, 1)), 0.9, atol=0.03
    )
    fits = {likelihood: fit, "gaussian": quick_fit(X, Y[likelihood], **LONG)}
    assert az.compare({name: each.to_arviz() for name, each in fits.items()}).index[0] == likelihood


def test_f_is_the_probability_of_the_second_class():
    fit, y = fitted("bernoulli"), Y["bernoulli"] == "yes"
    assert fit.classes == ("no", "yes") and "probability of 'yes'" in str(fit)
    assert np.abs(fit.predict(X) - stats.norm.cdf(3 * (F - 0.5))).mean() < 0.15
    data = fit.to_arviz(X)
    p = data.posterior["f"].values
    np.testing.assert_allclose(np.exp(data.log_likelihood["y"]), np.where(y, p, 1 - p), atol=1e-12)
    new = data.posterior_predictive["y"].values
    assert set(new.ravel()) == {0, 1} and np.abs((new - p).mean(axis=(0, 1))).max() < 0.15
    with jax.enable_x64(True):
        np.testing.assert_allclose(fit.as_function()(X[:3], 5), p[0, 5, :3])
    assert "yes" in plots.predicted(fit, X, Y["bernoulli"]).get_xlabel()


def test_separable_classes_give_sensible_probabilities():
    fit = quick_fit(X, X["a"] > 0.5, likelihood="bernoulli", **LONG)
    p = fit.predict(X[:3].assign(a=[0.1, 0.5, 0.9]))
    assert 0 <= p[0] < 0.05 < p[1] < 0.95 < p[2] <= 1
    assert np.isfinite(fit.to_arviz().log_likelihood["y"]).all()
    assert np.isfinite(fit.diagnose().mc_error)


def test_the_classifier_is_that_fit_and_a_weight_is_a_count():
    model, y = BPPRClassifier(random_state=0, **QUICK | LONG), Y["bernoulli"]
    probabilities = model.fit(X, y).predict_proba(X)
    np.testing.assert_array_equal(probabilities[:, 1], fitted("bernoulli").predict(X))
    assert model.classes_.tolist() == ["no", "yes"] and model.score(X, y) > 0.8
    counts = np.arange(64) % 3
    copies = np.repeat(np.arange(64), counts)[::-1]
    repeated = model.fit(X.iloc[copies], y[copies]).predict_proba(X)
    np.testing.assert_allclose(model.fit(X, y, counts).predict_proba(X), repeated, atol=1e-6)


@each_likelihood
def test_a_fit_is_saved_resumed_updated_and_picked_up(likelihood, tmp_path):
    fit, options = fitted(likelihood), LONG | {"likelihood": likelihood}
    with watch_chunks(stop_at=4), contextlib.suppress(KeyboardInterrupt):
        quick_fit(X, Y[likelihood], checkpoint=tmp_path / "work", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bppr_jax.storage.interrupted._kept", [])
        assert_same_fit(quick_fit(X, Y[likelihood], checkpoint=tmp_path / "work", **options), fit)
    quick_fit(X, Y[likelihood], **options | {"num_samples": 1000}).save(tmp_path / "model")
    resumed = bppr.load(tmp_path / "model").resume(2000, progress_bar=False)
    np.testing.assert_array_equal(resumed.predict_draws(X, True), fit.predict_draws(X, True))
    updated = quick_fit(X[:56], Y[likelihood][:56], **options)
    updated = updated.update(X[56:], Y[likelihood][56:], progress_bar=False)
    assert updated.classes == fit.classes
    assert np.abs(updated.predict(X) - fit.predict(X)).mean() < 0.06


@each_likelihood
def test_analyses_and_plots_work(likelihood):
    fit = fitted(likelihood)
    total = fit.sobol(num_points=256, num_draws=10)["total"].mean(("chain", "draw"))
    assert total.sel(feature="a") > 5 * total.sel(feature="b")
    assert fit.inclusion().sel(feature="a") > 0.9 and len(fit.suggest(2)) == 2
    assert len(plots.trace(fit).axes) == 3 + (likelihood == "student")
    assert len(plots.residuals(fit).lines) == 2 + (likelihood == "student")
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["student", "heteroscedastic"])
def test_a_background_stands_on_the_noise(likelihood, tmp_path):
    options = LONG | {"likelihood": likelihood, "background": True}
    quick_fit(X, Y[likelihood], **options | {"num_samples": 1000}).save(tmp_path / "model")
    fit = bppr.load(tmp_path / "model").resume(2000, progress_bar=False)
    whole = quick_fit(X, Y[likelihood], **options)
    np.testing.assert_array_equal(fit.predict_draws(X), whole.predict_draws(X))
    assert np.median(np.abs(fit.predict(X) - F)) < 0.1
    assert len(fit.update(X[:1], Y[likelihood][:1], progress_bar=False).predict_noise(X)) == 64

    # The last draw's density of each row given the others, by dense algebra and a fine sum.
    posterior, back = fit._posterior, np.argsort(shuffled_order(64))
    source, sigma = background_of(fit), posterior.function.ridges[0].sigma[-1]
    x, variances = source.x[back], source.sqrt_weights[-1][back] ** -2
    covariance = reference.background_covariance(kernel_of(fit, -1), x, x) + np.diag(variances)
    precision = np.linalg.inv(covariance)
    errors = precision @ source.residuals(slice(None))[-1, back] / np.diag(precision)
    blur = 1 / np.diag(precision) - variances
    if likelihood == "student":
        half, grid = (
            posterior.noise.parameters["nu"][-1] / 2,
            np.exp(np.arange(-30, 5, 0.01))[:, None],
        )
        densities = stats.norm.pdf(errors, 0, sigma * np.sqrt(blur + 1 / grid))
        density = 0.01 * np.sum(densities * grid * stats.gamma.pdf(grid, half, 0, 1 / half), axis=0)
    else:
        density = stats.norm.pdf(errors, 0, sigma * np.sqrt(blur + variances))
    log_likelihood = fit.to_arviz().log_likelihood["y"][-1, -1]
    np.testing.assert_allclose(log_likelihood, np.log(density / posterior.units[0]), atol=1e-4)


def test_sampled_noise_keeps_its_background_on_a_large_data_set():
    long = np.random.default_rng(0).random((1100, 2))
    assert prepare_job(long, long[:, 0], likelihood="student").options.background


@pytest.mark.slow
@each_likelihood
def test_both_chain_methods_give_the_same_draws(likelihood):
    options = {"likelihood": likelihood, "num_warmup": 100, "num_samples": 200}
    fits = [quick_fit(X, Y[likelihood], chain_method=m, **options) for m in (None, "vectorized")]
    np.testing.assert_allclose(*(fit.predict_draws(X, True) for fit in fits), atol=1e-6)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (F, {"likelihood": "poisson"}, "likelihood must be one of"),
        (F, {"likelihood": "student", "preset": "paper"}, "student.*paper"),
        (F, {"likelihood": "heteroscedastic", "transform": "log"}, "heteroscedastic.*transform"),
        (np.c_[F, NOISE], {"likelihood": "student"}, "student.*several outputs"),
        (np.c_[F > 0, F > 1], {"likelihood": "bernoulli"}, "bernoulli.*several outputs"),
        (np.arange(64) % 3, {"likelihood": "bernoulli"}, "two classes, but y has 3"),
        (np.ones(64), {"likelihood": "bernoulli"}, "has 1 class"),
        (F > 0, {"likelihood": "bernoulli", "weights": SD}, "Fractional weights"),
        (Y["bernoulli"], {}, 'likelihood="bernoulli"'),
    ],
)
def test_what_does_not_work_is_refused_by_name(y, options, message):
    with pytest.raises(ValueError, match=message):
        prepare_job(X, y, **options)


def test_two_values_get_a_hint():
    with pytest.warns(UserWarning, match='likelihood="bernoulli"'):
        prepare_job(X, F > 0)
