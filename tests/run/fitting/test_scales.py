"""Transforms of y, and warps of long-tailed inputs."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bppr_jax as bppr
from bppr_jax.model.responses import Power
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import ridges
from tests.storage.helpers import assert_same_fit
from tests.support import quick_fit

RNG = np.random.default_rng(0)
X, X_NEW = RNG.random((64, 3)), RNG.random((300, 3))
NOISE = 0.3


def log_median(X):
    return 3 * X[:, 0] + 2 * X[:, 1]


Y = np.exp(log_median(X) + NOISE * RNG.normal(size=64))


@pytest.fixture(scope="module")
def logged():
    return quick_fit(X, Y, transform="log", background=False)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.5, 0.25, 0.0, -0.5]))
def test_a_power_has_its_inverse_and_its_slope(seed, power):
    scores = np.random.default_rng(seed).lognormal(size=50) - 1
    transform, wide = Power.for_scores(scores, -1.01, power), np.r_[scores, 3 * scores.max() + 9]
    working = transform.working(wide)
    np.testing.assert_allclose([working[:-1].mean(), working[:-1].std()], [0, 1], atol=1e-9)
    np.testing.assert_allclose(transform.observed(working), wide, atol=1e-8)
    slopes = (transform.working(wide + 1e-7) - transform.working(wide - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(transform.log_jacobian(wide)), slopes, rtol=1e-4)


def test_under_log_f_is_the_mean_of_a_log_normal(logged):
    posterior, x = logged._posterior, 0.7 * X_NEW[:20]
    working = posterior.function.at(posterior.inputs.encode(x))[..., 0]
    middle = np.log(Y).mean() + np.log(Y).std() * working
    sd = np.log(Y).std() * posterior.function.ridges[0].sigma[:, None]
    np.testing.assert_allclose(
        logged.predict_draws(x).reshape(40, 20), np.exp(middle + sd**2 / 2), rtol=1e-5
    )
    for bound, share in zip(logged.predict_interval(x), [0.025, 0.975], strict=True):
        mass = stats.norm.cdf(np.log(bound), middle, sd).mean(axis=0)
        np.testing.assert_allclose(mass, share, atol=0.008)
    noisy = np.log(logged.predict_draws(x, noise=True)).reshape(40, 20)
    assert np.std((noisy - middle) / sd) == pytest.approx(1, abs=0.1)
    second = np.exp(2 * middle + 2 * sd**2).mean(axis=0)
    np.testing.assert_allclose(
        predict.moments(posterior, x)[1, :, 0] ** 2, second - logged.predict(x) ** 2, rtol=1e-3
    )


def test_the_log_likelihood_has_the_jacobian_and_sigma_has_ys_units(logged):
    posterior, data = logged._posterior, logged.to_arviz()
    middle = np.log(Y).mean() + np.log(Y).std() * posterior.function.at(posterior.design)[..., 0]
    sd = np.log(Y).std() * posterior.function.ridges[0].sigma[:, None]
    expected = stats.lognorm.logpdf(Y, sd, scale=np.exp(middle))
    np.testing.assert_allclose(data.log_likelihood["y"].values.reshape(40, 64), expected, atol=1e-8)
    np.testing.assert_allclose(
        data.posterior["sigma"].values.ravel(), sd[:, 0] * np.sqrt(np.mean(Y**2))
    )


def test_the_analyses_are_of_f_and_not_of_its_log(logged):
    """The log is additive, and f is not."""
    indices = logged.sobol(num_points=1024).mean(("chain", "draw"))
    assert indices["total"][0] - indices["first_order"][0] > 0.08
    assert np.ptp(logged.ale("x1").mean(("chain", "draw")).values) > 20


def test_a_draw_that_extrapolates_grows_only_linearly(logged):
    near, far = logged.predict(np.array([[10.0, 10, 0.5], [20, 20, 0.5]]))
    assert near > Y.max() and far < 3 * near


def test_auto_learns_a_log_only_where_it_helps(tmp_path):
    fit = quick_fit(X, Y, transform="auto", background=True, checkpoint=tmp_path / "run.ckpt")
    assert "transform: log" in str(fit)
    truth = np.exp(log_median(X_NEW) + NOISE**2 / 2)
    assert np.median(np.abs(fit.predict(X_NEW) / truth - 1)) < 0.15
    assert_same_fit(bppr.load(tmp_path / "run.ckpt"), fit)
    f = fit.as_function()
    np.testing.assert_allclose(jax.jit(f)(X[:4]), fit.predict(X[:4]), rtol=1e-4)
    np.testing.assert_allclose(f(X[:4], 21), fit.predict_draws(X[:4])[1, 1], rtol=1e-4)
    with pytest.raises(ValueError, match="its transform is auto, not log"):
        quick_fit(X, Y, transform="log", background=True, checkpoint=tmp_path / "run.ckpt")
    assert "transform: identity" in str(quick_fit(X, np.log(Y) - 2, transform="auto"))


@pytest.mark.parametrize(
    ("y", "transform", "message"),
    [
        (Y - Y.min(), "log", "needs a positive y"),
        (np.r_[1e-20, Y[1:]], "log", "cannot tell"),
        (Y, "sqrt", "transform must be one of"),
    ],
)
def test_a_transform_that_cannot_work_is_refused(y, transform, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(X, y, transform=transform)


def test_a_long_tail_is_warped_only_where_that_helps(tmp_path):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.r_[0, rng.lognormal(sigma=2, size=64)[1:]], X[:, 1]])
    noise = 0.1 * rng.normal(size=64)
    fit = quick_fit(x, np.log(x[:, 0] + 0.1) + noise)
    assert "x1 (warped), x2\n" in str(fit)
    assert "warped" not in str(quick_fit(x, x[:, 0] + noise))
    assert "warped" not in str(quick_fit(x, np.log(x[:, 0] + 0.1) + noise, preset="paper"))
    far = np.array([[10 * x[:, 0].max(), 0.5]])
    assert fit.predict(far)[0] == pytest.approx(np.log(far[0, 0]), abs=3)
    effect = fit.ale("x1").mean(("chain", "draw"))
    assert np.corrcoef(effect, np.log(effect["x1"] + 0.1))[0, 1] > 0.97
    fit.save(tmp_path / "model.nc")
    f = bppr.load(tmp_path / "model.nc").as_function()
    np.testing.assert_allclose(jax.jit(f)(x), fit.predict(x), atol=1e-4)
    views = (view for draw in range(20) for view in ridges.views(fit._posterior, 0, draw, 0))
    view = next(view for view in views if view.kind == "spline" and view.inputs == ("x1",))
    written = eval(view.formula.replace(" ", "*"), {"asinh": np.arcsinh, "x1": x[:, 0]})
    np.testing.assert_allclose(written, view.projection, atol=0.03)
