import jax
import numpy as np
import pytest
from scipy.special import ndtr

from bppr_jax import DataError
from bppr_jax.model.draw import Draw
from bppr_jax.model.spline import ridge_basis
from bppr_jax.posterior import draw_quantiles, predict
from bppr_jax.posterior.function import fitted, terms
from bppr_jax.posterior.function.evaluation import basis_size
from tests.posterior.analysed import constant, curves, mixed, plain_scores
from tests.support import quick_fit


def plain_draws(fit, X):
    posterior = fit._posterior
    design = posterior.inputs.encode(X)
    scores = np.stack([plain_scores(draws, design) for draws in posterior.function.ridges], axis=-1)
    values = scores @ posterior.response.loadings + posterior.response.center
    return posterior.by_chain(values if posterior.response.multivariate else values[..., 0])


def random_draws(rng, count, width, slots=3):
    size = rng.integers(0, 3, (count, slots))
    size = np.take_along_axis(size, np.argsort(size == 0, axis=1), axis=1)
    return Draw(
        sigma=np.ones(count),
        tau=np.ones(count),
        intercept=rng.normal(size=count),
        size=size.astype(np.int32),
        kind=rng.integers(0, 3, size.shape, np.int32) * (size > 0),
        inputs=rng.integers(0, width, (*size.shape, 2), np.int32),
        weights=rng.normal(size=(*size.shape, 2)) * (np.arange(2) < size[..., None]),
        knots=np.sort(rng.normal(size=(*size.shape, 6))) * (size[..., None] > 0),
        coefficients=rng.normal(size=(*size.shape, 4)) * (size[..., None] > 0),
    )


@pytest.mark.parametrize("width", [3, 24])
def test_evaluation_uses_the_basis_that_the_sampler_fits(width, x64):
    rng = np.random.default_rng(0)
    draws, design = (
        random_draws(rng, terms.DRAWS_AT_A_TIME + 3, width),
        rng.normal(size=(70, width)),
    )
    expected = np.tile(draws.intercept[:, None], 70)
    basis = jax.jit(ridge_basis)
    for s, m in zip(*np.nonzero(draws.size), strict=True):
        u = design[:, draws.inputs[s, m]] @ draws.weights[s, m]
        expected[s] += draws.coefficients[s, m] @ basis(u, draws.kind[s, m], draws.knots[s, m])
    np.testing.assert_allclose(terms.sum_terms(draws, design), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(terms.trace_terms)(draws, design), expected, atol=1e-9)


@pytest.mark.parametrize("case", [mixed, curves])
def test_predictions_equal_a_plain_evaluation(case):
    fit, X, _ = case()
    expected = plain_draws(fit, X)
    np.testing.assert_allclose(fit.predict_draws(X), expected, atol=1e-7)
    np.testing.assert_allclose(fit.predict(X), expected.mean(axis=(0, 1)), atol=1e-7)
    np.testing.assert_allclose(
        fit.predict_interval(X, 0.8, noise=False),
        np.quantile(expected, [0.1, 0.9], axis=(0, 1), method="hazen"),
        atol=1e-7,
    )


def test_extrapolation_equals_a_plain_evaluation():
    fit, X, _ = curves()
    np.testing.assert_allclose(fit.predict_draws(9 * X - 4), plain_draws(fit, 9 * X - 4), atol=1e-5)


def test_results_do_not_depend_on_blocks_or_on_the_order_of_rows(monkeypatch):
    fit, rng = curves()[0], np.random.default_rng(0)
    X, order = rng.random((1100, 3)), rng.permutation(1100)[:300]

    def everything(X):
        return np.stack([fit.predict(X), *fit.predict_interval(X), *fit.predict_draws(X)[:, 0]])

    whole = everything(X)
    monkeypatch.setattr(fitted, "BLOCK_SIZE", 1)
    monkeypatch.setattr(draw_quantiles, "CACHED_SIZE", 5000)
    np.testing.assert_allclose(everything(X[order]), whole[:, order], rtol=1e-12)
    np.testing.assert_allclose(everything(X[:1]), whole[:, :1], rtol=1e-12)


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.999])
def test_intervals_are_the_quantiles_of_the_normal_mixture(friedman, friedman_fit, prob):
    X = friedman.X_test[:30]
    f, sigma = friedman_fit.predict_draws(X), friedman_fit._posterior.sigma
    tail = (1 - prob) / 2
    lower, upper = friedman_fit.predict_interval(X, prob)
    for distance in (lower - f, f - upper):
        mass = ndtr(distance / sigma).mean(axis=(0, 1))
        assert mass == pytest.approx(tail, abs=0.05 * np.sqrt(tail))
        assert mass.mean() == pytest.approx(tail, rel=0.15)


def test_multivariate_intervals_and_noise_include_what_the_components_miss():
    fit, X, Y = curves()
    lower, upper = fit.predict_interval(X)
    assert 0.92 < np.mean((lower < Y) & (upper > Y)) < 0.99
    noisy = fit.predict_draws(X, noise=True)
    assert np.mean((lower < noisy) & (noisy < upper)) == pytest.approx(0.95, abs=0.01)


def test_single_precision_for_many_outputs_changes_next_to_nothing(monkeypatch):
    fit, X, _ = curves()
    # So far into the tails, both take the same quantiles of the noise.
    lower, upper = fit.predict_interval(X, 0.99)
    monkeypatch.setattr(draw_quantiles, "MANY_OUTPUTS", 1)
    error = np.abs(np.subtract(fit.predict_interval(X, 0.99), (lower, upper))) / (upper - lower)
    assert 0 < error.max() < 1e-6


def test_noise_is_seeded_and_has_the_size_of_sigma():
    fit, X, _ = mixed()
    noisy = fit.predict_draws(X, noise=True)
    np.testing.assert_array_equal(noisy, fit.predict_draws(X, noise=True))
    assert not np.array_equal(noisy, fit.predict_draws(X, noise=True, seed=1))
    deviates = (noisy - fit.predict_draws(X)) / fit._posterior.sigma
    assert deviates.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("case", [mixed, curves])
def test_zero_rows_and_one_row(case, rows):
    fit, X, y = case()
    shape = (rows, *y.shape[1:])
    assert fit.predict(X[:rows]).shape == shape
    for noise in (False, True):
        assert fit.predict_draws(X[:rows], noise).shape == (fit.num_chains, fit.num_draws, *shape)
        assert [end.shape for end in fit.predict_interval(X[:rows], noise=noise)] == [shape, shape]


def test_a_constant_response_is_predicted_exactly():
    X = np.array([[0.5, 0.5], [9.0, -9.0]])
    assert np.all(np.array([constant().predict(X), *constant().predict_interval(X)]) == 3)


@pytest.mark.parametrize("prob", [0, 1, 95, -0.1, np.nan, "0.9", None, True])
def test_bad_prob_is_refused(prob):
    fit, X, _ = curves()
    with pytest.raises(ValueError, match="prob must lie strictly between 0 and 1"):
        fit.predict_interval(X, prob)


@pytest.mark.parametrize("method", [predict.mean, predict.draws])
def test_overflow_names_the_row(friedman_fit, method):
    with pytest.raises(DataError, match="Row 1 of X"):
        method(friedman_fit._posterior, np.array([[0.5] * 6, [4e307] * 6]))


def test_draws_that_share_their_ridges_are_evaluated_alike():
    _, X, y = mixed()
    posterior = quick_fit(X, y, preset="paper", thinning=1)._posterior
    draws, design = posterior.function.ridges[0], posterior.design
    np.testing.assert_allclose(
        terms.sum_terms(draws, design), plain_scores(draws, design), atol=1e-8
    )
    some = terms.take_draws(draws, slice(terms.DRAWS_AT_A_TIME))
    functions = terms.term_functions(some, design.shape[1])
    assert basis_size([functions]) < np.count_nonzero(some.size) / 2
