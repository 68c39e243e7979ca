import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from bppr_jax.posterior import predict
from bppr_jax.posterior.traced import TracedFunction
from tests.posterior import analysed
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def mixed():
    """Curves from two numbers, a category of text and one of numbers; x is the frame as numbers."""
    rng = np.random.default_rng(0)
    a, b, colour = rng.uniform(100, 300, 64), rng.normal(size=64), rng.integers(3, size=64)
    grade = rng.choice([0.1, 0.2, 0.7], 64)
    names = np.array(["blue", "green", "red"])
    frame = pd.DataFrame({"a": a, "b": b, "colour": names[colour], "grade": grade})
    Y = np.outer(a / 50 + colour, [1, 2, 3]) + np.outer(np.sin(b) + 3 * grade, [2, 0, -1])
    Y += 0.1 * rng.normal(size=Y.shape)
    fit = quick_fit(frame, Y, categorical=["grade"], num_components=2, background=False)
    return fit, frame, np.column_stack([a, b, colour, grade])


def pooled(fit, X):
    draws = fit.predict_draws(X)
    return draws.reshape(-1, *draws.shape[2:])


# The GP is a sum of large terms that nearly cancel, which leaves about nine digits.
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 1e-5)])
def test_the_mean_and_the_draws_are_those_of_predict(friedman, friedman_fit, double, tolerance):
    f, X, atol = friedman_fit.as_function(), friedman.X_test[:20], tolerance * friedman.y.std()
    expected = pooled(friedman_fit, X)
    index = np.array([0, 7, len(expected) - 1, -2])
    with jax.enable_x64(double):
        mean = jax.jit(f)(X)
        draws = jax.jit(jax.vmap(f, in_axes=(None, 0)))(X, index)
        one = f(X, 7)
    assert mean.dtype == draws.dtype == one.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(mean, friedman_fit.predict(X), rtol=0, atol=atol)
    np.testing.assert_allclose(draws, expected[index], rtol=0, atol=atol)
    np.testing.assert_allclose(one, expected[7], rtol=0, atol=atol)


@pytest.mark.compiles
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-6), (False, 1e-4)])
@pytest.mark.parametrize("draw", [None, 5])
def test_the_gradient_matches_finite_differences(friedman, friedman_fit, draw, double, tolerance):
    def predict(X):
        return friedman_fit.predict(X) if draw is None else pooled(friedman_fit, X)[draw]

    warnings.filterwarnings("ignore", "X lies far outside")
    f = friedman_fit.as_function()
    X = np.vstack([friedman.X_test[:8], np.full(6, -1.0), np.full(6, 2.0)])
    expected = np.column_stack([predict(X + h) - predict(X - h) for h in 1e-5 * np.eye(6)]) / 2e-5
    with jax.enable_x64(double):
        gradient = jax.jit(jax.vmap(jax.grad(f), in_axes=(0, None)))(X, draw)
    np.testing.assert_allclose(gradient, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_one_function_serves_both_precisions_and_any_batch_shape(mixed):
    fit, frame, x = mixed
    f, expected = fit.as_function(), fit.predict(frame)
    np.testing.assert_allclose(jax.jit(f)(x), expected, atol=1e-4)
    with jax.enable_x64(True):
        np.testing.assert_allclose(f(frame.iloc[:, ::-1]), expected, atol=1e-10)
        np.testing.assert_allclose(f(x.reshape(8, 8, 4)), expected.reshape(8, 8, 3), atol=1e-10)
        np.testing.assert_allclose(jax.jit(f)(x[3], 9), pooled(fit, frame)[9, 3], atol=1e-10)
    assert f(x[:0], 0).shape == (0, 3)


@pytest.mark.compiles
def test_several_outputs_have_a_jacobian_and_a_hessian(mixed, x64):
    fit, _, x = mixed
    f, step = fit.as_function(), np.array([0, 1e-6, 0, 0])
    jacobian = jax.jit(jax.jacrev(f))
    slopes = (f(x[0] + step) - f(x[0] - step)) / 2e-6
    np.testing.assert_allclose(jacobian(x[0])[:, 1], slopes, atol=1e-6)
    np.testing.assert_array_equal(jacobian(x[0])[:, 2:], 0)
    curvature = (jacobian(x[0] + step) - jacobian(x[0] - step)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(f))(x[0])[..., 1], curvature, atol=1e-6)


@pytest.mark.parametrize("kind", ["response", "inputs"])
def test_a_fit_without_ridges_is_flat(kind):
    rng = np.random.default_rng(0)
    X, y = rng.random((30, 2)), rng.random(30)
    fit = quick_fit(X, 0 * y + 2) if kind == "response" else quick_fit(0 * X, y)
    value, gradient = jax.jit(jax.value_and_grad(fit.as_function()))(X[0])
    np.testing.assert_allclose(value, fit.predict(X[:1] * (kind == "response"))[0], rtol=1e-6)
    np.testing.assert_array_equal(gradient, 0)


def test_traced_mistakes_give_nan(mixed):
    fit, _, x = mixed
    f, total = fit.as_function(), fit.num_chains * fit.num_draws
    both = jax.jit(jax.value_and_grad(lambda x, draw: f(x, draw)[0]))
    for draw in (total, -total - 1):
        value, gradient = both(x[0], draw)
        assert np.isnan(value) and np.isnan(gradient[:2]).all()
    assert np.isfinite(both(x[0], total - 1)[0])
    assert np.isnan(both(np.array([200, 0, 3, 0.1]), 0)[0])


@pytest.mark.parametrize(
    ("x", "draw", "error", "message"),
    [
        ([200, 0, 1, 0.1], 40, ValueError, "no draw 40.* 0 to 39"),
        ([200, 0, 1, 0.1], 1.0, TypeError, "one whole number"),
        ([200, 0, 1, 0.1], [0, 1], TypeError, "vmap"),
        ([200, 0, 1], None, ValueError, "4 features"),
        ([200, np.nan, 1, 0.1], None, ValueError, "'b' must be a finite number"),
        ([200, 0, 3, 0.1], None, ValueError, "'colour' must be the index of one of .*'blue'"),
        ([200, 0, 1, 0.3], None, ValueError, "'grade' must be one of the levels 0.1"),
        ([200, 0, "red", 0.1], None, TypeError, "real numbers"),
    ],
)
def test_known_mistakes_raise(mixed, x, draw, error, message):
    with pytest.raises(error, match=message):
        mixed[0].as_function()(x, draw)


def test_single_precision_warns_of_an_input_that_it_cannot_resolve():
    X = np.random.default_rng(0).random((40, 2)) + np.array([1e7, 0])
    f = quick_fit(X, X[:, 1]).as_function()
    with pytest.warns(UserWarning, match="cannot resolve 'x1'"):
        jax.eval_shape(f, jnp.asarray(X))
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        jax.eval_shape(f, jnp.asarray(X))


def test_single_precision_keeps_a_draw_whose_terms_cancel():
    fit, X, _ = analysed.curves()
    posterior = fit._posterior
    draws = posterior.function.ridges[0]
    knots = draws.knots.copy()
    knots[..., 3] = knots[..., 2] + 1e-8
    ridges = draws._replace(knots=knots), posterior.function.ridges[1]
    posterior = replace(posterior, function=replace(posterior.function, ridges=ridges))
    expected = predict.draws(posterior, X)[0, 5]
    np.testing.assert_allclose(TracedFunction(posterior)(X, 5), expected, rtol=1e-5)
