"""Verdicts on posteriors whose faults are known, because they are put there."""

import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bppr_jax as bppr
from bppr_jax.mcmc.schedule import RIDGE_MOVES, move_names
from bppr_jax.posterior.convergence.advice import warn_if_doubtful
from bppr_jax.posterior.convergence.agreement import assess, probe_points, rank_normalised_rhat
from bppr_jax.posterior.convergence.diagnosis import diagnose
from bppr_jax.posterior.function.batch_draws import probe
from tests.posterior.analysed import with_ridges
from tests.sampling import mixed_inputs
from tests.support import quick_fit


@pytest.fixture(scope="module")
def fit():
    X = mixed_inputs()
    y = np.sin(X[:, 0]) + 0.5 * mixed_inputs(seed=1)[:, 0]
    return quick_fit(X, y, background=False, num_chains=8, num_warmup=8000, num_samples=8000)


@pytest.fixture
def mixed(fit):
    """A fit's draws, dealt out at random so that its chains agree."""
    posterior = fit._posterior
    order = np.random.default_rng(0).permutation(posterior.total_draws)
    draws = posterior.function.ridges[0]
    return with_ridges(posterior, type(draws)(*(array[order] for array in draws)))


def shifted(posterior, offsets):
    """Move f by (chain, draw) offsets, in units of σ, and leave σ and M as they are."""
    draws = posterior.function.ridges[0]
    offsets = np.broadcast_to(offsets, (posterior.num_chains, posterior.num_draws)).ravel()
    moved = draws._replace(intercept=draws.intercept + offsets * draws.sigma.mean())
    return with_ridges(posterior, moved)


@pytest.mark.parametrize(("gap", "verdict"), [(0, "converged"), (0.2, "stable"), (4, "run_longer")])
def test_the_verdict_follows_f_although_sigma_agrees(mixed, gap, verdict):
    posterior = shifted(mixed, gap * (-1.0) ** np.arange(mixed.num_chains)[:, None])
    diagnosis = diagnose(posterior)
    assert diagnosis.verdict == verdict and diagnosis.rhat["sigma"] < 1.02
    assert diagnosis.rhat["f"].shape == (48,) and diagnosis.message in repr(diagnosis)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_if_doubtful([posterior], stacklevel=1)
    assert [w.category for w in caught] == [bppr.ConvergenceWarning] * (verdict == "run_longer")


def test_the_report_leaves_out_moves_that_were_never_possible(mixed):
    stats = mixed.stats
    possible = np.array(stats.move_names) != "swap"
    idle = stats._replace(proposed=stats.proposed * possible, accepted=0 * stats.accepted)
    report = repr(diagnose(replace(mixed, stats=idle)))
    assert "turn 0.0%" in report and "swap" not in report


def test_many_chains_that_disagree_are_not_stable_however_small_the_pooled_error(mixed):
    posterior = replace(mixed, num_chains=32)
    (agreement,) = assess([shifted(posterior, (-1.0) ** np.arange(32)[:, None])])
    assert max(agreement.errors) < 1 / 3 and not agreement.is_stable


def test_a_chain_that_predicts_worse_is_named_and_more_chains_are_not_advised(mixed):
    draws = mixed.function.ridges[0]
    factors = np.repeat(np.where(np.arange(mixed.num_chains) == 5, 3, 1), mixed.num_draws)
    diagnosis = diagnose(with_ridges(mixed, draws._replace(sigma=draws.sigma * factors)))
    assert diagnosis.verdict == "run_longer" and "chain 5 predicts" in diagnosis.message
    assert "num_chains" not in diagnosis.message


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(2, 6), st.integers(8, 40), st.integers(0, 3))
def test_our_rhat_is_arvizs_even_among_ties(seed, chains, draws, decimals):
    values = np.random.default_rng(seed).normal(size=(chains, 2 * draws)).round(decimals)
    assert rank_normalised_rhat(values[..., None])[0] == pytest.approx(float(az.rhat(values)))


def test_the_kernel_the_log_density_and_divergences_are_reported_but_a_known_sigma_is_not():
    X = mixed_inputs()
    known = quick_fit(X, np.sin(X[:, 0] * X[:, 1]), noise_sd=0.1)
    diagnosis, exported = known.diagnose(), known.to_arviz()
    assert {"inverse_length_scale", "gp_variance", "lp"} <= set(diagnosis.rhat)
    assert diagnosis.rhat["sigma"].isnull() and "known" in repr(diagnosis)
    assert exported.posterior["inverse_length_scale"].shape == (2, 20, 5)
    assert exported.posterior["gp_variance"].min() > 0
    assert exported.sample_stats["diverging"].dtype == bool
    assert np.isfinite(exported.sample_stats["lp"]).all()


def test_chains_that_drift_together_are_not_stable(mixed):
    diagnosis = diagnose(shifted(mixed, np.linspace(0, 3, mixed.num_draws)))
    assert diagnosis.verdict == "run_longer" and "not stable" in diagnosis.message


def test_a_falling_sigma_asks_for_a_longer_warm_up_and_no_more_chains(mixed):
    draws = mixed.function.ridges[0]
    fall = np.tile(np.linspace(1.5, 1, mixed.num_draws), mixed.num_chains)
    posterior = with_ridges(mixed, draws._replace(sigma=draws.sigma * fall))
    message = diagnose(posterior).message
    assert "still falling" in message and "num_warmup=32000" in message
    assert "num_chains" not in message
    with pytest.warns(bppr.ConvergenceWarning, match="still falling"):
        warn_if_doubtful([mixed, posterior], stacklevel=1)


def test_fit_warns_at_the_callers_line():
    X = mixed_inputs()
    with pytest.warns(bppr.ConvergenceWarning, match="Run more") as caught:
        bppr.fit(
            X,
            np.sin(2 * X[:, 0]),
            num_warmup=0,
            num_samples=40,
            background=False,
            progress_bar=False,
        )
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "advice"), [({"num_chains": 1}, "num_chains"), ({"thinning": 500}, "num_samples")]
)
def test_too_little_to_judge(given, advice):
    X = mixed_inputs()
    diagnosis = quick_fit(X, X[:, 0] + X[:, 1] ** 2, **given).diagnose(X[:3])
    assert diagnosis.verdict == "run_longer" and advice in repr(diagnosis)


@pytest.mark.compiles
def test_tempering_is_reported():
    X = mixed_inputs()
    y = np.sin(2 * X[:, 0]) + 0.3 * mixed_inputs(seed=1)[:, 0]
    diagnosis = quick_fit(
        X, y, preset="thorough", background=False, num_warmup=10_000, num_samples=5000
    ).diagnose()
    sampler = diagnosis.sampler
    assert (sampler["swap_rate"].mean("chain") > 0.15).all() and (sampler["round_trips"] > 0).all()
    assert (sampler["heat"].diff("rung") < 0).all() and "round trips" in repr(diagnosis)
    of_ridges = sampler["acceptance"].sel(move=move_names(RIDGE_MOVES))
    assert ((of_ridges > 0) & (of_ridges < 1)).all()


@pytest.mark.parametrize(
    ("gap", "stretch", "settled"), [(0, 1, True), (0.4, 1, False), (0, 9, False)]
)
def test_a_fit_has_settled_once_its_chains_agree_on_the_mean_and_the_spread(
    mixed, gap, stretch, settled
):
    signs = (-1.0) ** np.arange(mixed.num_chains)[:, None]
    spread = np.random.default_rng(0).normal(size=(mixed.num_chains, mixed.num_draws))
    offsets = gap * signs + (stretch - 1) * spread * (np.arange(mixed.num_chains) < 2)[:, None]
    agreements = assess([shifted(mixed, offsets), mixed])
    assert [agreement.has_settled for agreement in agreements] == [settled, True]


def test_pointwise_draws_have_the_law_of_f_and_are_the_same_in_a_batch(fit):
    X = mixed_inputs()
    smooth = quick_fit(X, np.sin(X[:, 0] * X[:, 1]), background=True, num_samples=8000)
    requests = [(f._posterior.function, probe_points(f._posterior)) for f in (smooth, fit, smooth)]
    found = [result.scores for result in probe(requests)]
    whole = requests[0][0].draws(requests[0][1])
    sd = whole.std(axis=0)
    assert np.mean(((found[0].mean(axis=0) - whole.mean(axis=0)) / sd) ** 2) < 0.2**2
    assert np.median(found[0].std(axis=0) / sd) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(found[1], requests[1][0].draws(requests[1][1]), atol=1e-9)
    np.testing.assert_allclose(found[2], probe(requests[:1])[0].scores, atol=1e-9)
