"""`fit` and `fit_batch` as users meet them."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import bppr_jax as bppr
from benchmarks.problems import core_problem, friedman, functional_friedman
from bppr_jax.config.presets import PRESETS
from bppr_jax.posterior.convergence.agreement import Agreement
from bppr_jax.run.engine import compiled
from tests.support import quick_fit

RNG = np.random.default_rng(0)
X, X_NEW = RNG.random((60, 4)), RNG.random((200, 4))
Y = np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.1 * RNG.normal(size=60)


def coverage(bounds, truth):
    return np.mean((bounds[0] <= truth) & (truth <= bounds[1]))


def test_importing_starts_no_device_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import bppr_jax
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
assert not {"arviz", "matplotlib", "numpyro", "optax", "pandas", "xarray"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_default_fit_of_friedman(friedman, friedman_fit):
    assert friedman.rmse(friedman_fit.predict(friedman.X_test)) < 0.45
    assert 0.93 < coverage(friedman_fit.predict_interval(friedman.X_test), friedman.y_test) < 0.98
    assert (
        coverage(friedman_fit.predict_interval(friedman.X_test, noise=False), friedman.f_test) > 0.9
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")
def test_the_papers_friedman_example():
    scores = []
    for seed in range(5):
        data = core_problem("friedman300", seed)
        fit = bppr.fit(data.X, data.y, preset="paper", seed=seed, progress_bar=False)
        covered = coverage(fit.predict_interval(data.X_test), data.y_test)
        scores.append([data.rmse(fit.predict(data.X_test)), fit._posterior.sigma.mean(), covered])
    rmse, sigma, covered = np.mean(scores, axis=0)
    assert rmse <= 0.45 and 0.9 <= sigma <= 1.15 and 0.93 <= covered <= 0.97


@pytest.mark.slow
def test_inert_inputs_do_little_harm():
    wide = friedman(300, 100, seed=0)
    errors = [
        wide.rmse(bppr.fit(wide.X[:, :p], wide.y, progress_bar=False).predict(wide.X_test[:, :p]))
        for p in (6, 100)
    ]
    assert errors[1] <= 1.5 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("components", [3, 15])
def test_intervals_for_curves_include_the_truncation_error(components):
    data = functional_friedman(0)
    fit = quick_fit(data.X, data.y, num_components=components, num_warmup=4000, num_samples=4000)
    assert 0.93 <= coverage(fit.predict_interval(data.X_test[:200]), data.y_test[:200]) <= 0.97


def test_shifting_or_rescaling_changes_only_the_units_of_a_sum_of_ridges():
    scale, shift = np.array([1e-12, 1e12, 3, 1]), np.array([0, 0, -5, 1e3])
    plain = quick_fit(X, Y, background=False)
    moved = quick_fit(X * scale + shift, 1e3 * Y + 1e9, background=False)
    back = (moved.predict(X_NEW * scale + shift) - 1e9) / 1e3
    np.testing.assert_allclose(back, plain.predict(X_NEW), atol=1e-5)


def test_shifting_or_rescaling_changes_only_the_units_beside_a_gaussian_process():
    """Hamiltonian steps amplify a rounding error until the chains part, so nothing may round.

    The data are multiples of 1/1024, and the scales and the number of rows are powers of two.
    """
    x, new = np.round(1024 * X_NEW[:64]) / 1024, np.round(1024 * X_NEW[64:]) / 1024
    y = np.round(1024 * (np.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.1 * X_NEW[-64:, 3])) / 1024
    scale, shift = np.array([2.0**-40, 2.0**40, 4, 1]), np.array([0, 0, -5, 1e3])
    plain, moved = quick_fit(x, y), quick_fit(x * scale + shift, 1024 * y + 1e9)
    back = (moved.predict(new * scale + shift) - 1e9) / 1024
    np.testing.assert_allclose(back, plain.predict(new), atol=1e-5)


def test_the_papers_prior_survives_a_huge_mean():
    y = X[:, 0] ** 2 + 0.01 * np.random.default_rng(1).normal(size=60)
    fit = quick_fit(X, y + 1e9, preset="paper")
    assert np.abs(fit.predict(X) - 1e9 - X[:, 0] ** 2).max() < 0.03
    assert 0.007 < fit._posterior.sigma.mean() < 0.014


def test_pure_noise_gives_a_flat_fit():
    noise = np.random.default_rng(1).normal(size=60)
    assert np.std(quick_fit(X, noise, num_samples=5000).predict(X_NEW)) < 0.15


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize(
    ("f", "tolerance"),
    [(lambda X: X @ [1, 2, 0, 0], 0.01), (lambda X: np.exp(X[:, 0] - X[:, 1]), 0.02)],
)
def test_noiseless_functions(preset, f, tolerance):
    fit = quick_fit(X, f(X), preset=preset, num_warmup=15_000)
    assert np.std(fit.predict(X_NEW) - f(X_NEW)) < tolerance * np.std(f(X_NEW))


@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")
@pytest.mark.parametrize("agree", [True, False])
def test_the_default_goes_on_only_while_the_chains_disagree(agree, tmp_path, monkeypatch):
    monkeypatch.setattr(Agreement, "has_settled", agree)
    y, options = Y, {"num_chains": 2, "num_warmup": 1000, "progress_bar": False}
    lengths = PRESETS["default"].lengths_with_sampled_kernel
    factor = 1 if agree else lengths.max_samples_factor
    fit = bppr.fit(X, y, checkpoint=tmp_path / "work", **options)
    assert bppr.load(tmp_path / "work").num_draws == fit.num_draws == 100 * factor
    # Going on changes none of the earlier draws.
    fixed = bppr.fit(X, y, num_samples=lengths.num_samples, **options)
    np.testing.assert_array_equal(fit._posterior.sigma[:, :100], fixed._posterior.sigma)
    assert bppr.fit(X, y, checkpoint=tmp_path / "work", **options).num_draws == fit.num_draws


def test_a_numerical_breakdown_is_an_error_and_not_a_nan():
    with pytest.raises(FloatingPointError, match="Prior"):
        quick_fit(X, Y, prior=bppr.Prior(tau_shape=1e-300, tau_scale=1e300), background=False)


def test_a_zero_weight_keeps_an_input_out():
    frame = pd.DataFrame(X, columns=list("abcd"))
    fit = quick_fit(frame, Y, prior=bppr.Prior(input_weights={"a": 0, 1: 3}))
    assert fit.prior.input_weights == (0, 3, 1, 1)
    np.testing.assert_array_equal(fit.predict(frame), fit.predict(frame.assign(a=0.5)))


@pytest.mark.slow
def test_pressing_against_max_ridges_is_reported_unless_the_model_is_single_index():
    with pytest.warns(UserWarning, match="press against max_ridges=2"):
        quick_fit(X, Y, prior=bppr.Prior(max_ridges=2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert quick_fit(X, Y, prior=bppr.Prior(max_ridges=1))._posterior.num_ridges.max() == 1


def test_progress_is_a_bar_in_a_terminal_and_a_few_lines_in_a_log(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    quick_fit(X, Y, num_samples=20_000, progress_bar=True)
    out, err = capsys.readouterr()
    assert "100%" in err and "\r" not in err and err.count("\n") <= 7 and not out
    assert "sampling on the CPU" in err and err.endswith("checking convergence\n")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    quick_fit(X, Y, progress_bar=True)
    out, err = capsys.readouterr()
    assert "100%" in err and "ridges" in err and not out


@pytest.mark.parametrize(
    "bad",
    [
        {"preset": "fast"},
        {"prior": {"max_ridges": 3}},
        {"num_chains": 0},
        {"num_warmup": -1},
        {"num_samples": 2.5},
        {"thinning": 5000},
        {"seed": -1},
        {"chain_method": "sequential"},
        {"num_components": 0},
        {"categorical": ["x9"]},
        {"background": "yes"},
        {"background": 1},
        {"background": True, "preset": "paper"},
        {"init_strategy": "warm"},
        {"init_strategy": "pursuit", "preset": "paper"},
    ],
)
def test_an_invalid_option_is_named_before_anything_compiles(monkeypatch, bad):
    monkeypatch.setattr(compiled, "_compile", None)
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        quick_fit(X, Y, **bad)


@pytest.mark.parametrize("weights", [[1, 1], [1, 1, -1, 1], [0, 0, 0, 0], {"x1": np.nan}, "abcd"])
def test_bad_input_weights(weights):
    with pytest.raises(ValueError, match="input_weights"):
        quick_fit(X, Y, prior=bppr.Prior(input_weights=weights))


@pytest.mark.parametrize(
    "outputs",
    [
        Y[:, None],
        np.column_stack([Y, np.full(60, 7.0), 2 * Y]),
        np.outer(Y, np.linspace(0, 1, 90)) + np.outer(X[:, 3], np.linspace(1, 0, 90) ** 2),
    ],
    ids=["one column", "constant and dependent outputs", "more outputs than rows"],
)
def test_several_outputs_come_back_in_their_own_space(outputs):
    fit = quick_fit(X, outputs)
    assert fit.predict_draws(X[:3], noise=True).shape == (2, 20, 3, outputs.shape[1])
    assert (
        np.std(fit.predict(X) - outputs) < 0.15 and coverage(fit.predict_interval(X), outputs) > 0.9
    )
    assert fit.diagnose().rhat.sizes["component"] == fit.num_components


@pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")
def test_each_fit_of_a_batch_is_the_fit_it_would_get_alone():
    datasets = [(X, Y), (X[:33, :2], Y[:33]), (X[:50], np.column_stack([Y, X[:, 3]])[:50])]
    options = {"num_chains": 2, "num_warmup": 500, "num_samples": 500, "progress_bar": False}
    for fit, (inputs, y) in zip(bppr.fit_batch(iter(datasets), **options), datasets, strict=True):
        alone = bppr.fit(inputs, y, **options)
        np.testing.assert_array_equal(fit.predict_draws(inputs), alone.predict_draws(inputs))
    assert bppr.fit_batch([]) == []


def test_a_bad_data_set_is_named_before_any_work(monkeypatch):
    monkeypatch.setattr(compiled, "_compile", None)
    with pytest.raises(ValueError, match=r"Data set 1: .*NaN"):
        bppr.fit_batch([(X, Y), (X, np.where(Y > 1, np.nan, Y))])
    with pytest.raises(TypeError, match="Data set 0: expected a pair"):
        bppr.fit_batch([X, Y])
    with pytest.raises(TypeError, match="no option 'chains'"):
        bppr.fit_batch([(X, Y)], chains=2)


@pytest.mark.compiles
def test_a_users_strict_promotion_changes_nothing():
    rng = np.random.default_rng(0)
    x = rng.random((64, 3))
    fit = quick_fit(x, np.sin(4 * x[:, 0] * x[:, 1]))
    expected = fit.predict_draws(x[:5])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jax.clear_caches()
        np.testing.assert_array_equal(fit.predict_draws(x[:5]), expected)
        np.testing.assert_allclose(fit.as_function()(x[:5]), expected.mean(axis=(0, 1)), atol=1e-4)
        assert fit.sobol(num_points=64)["total"].notnull().all()
