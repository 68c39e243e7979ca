"""Whole fits, from an empty model, against posteriors and priors that are known exactly."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from bppr_jax import Prior
from bppr_jax.mcmc import tempering
from bppr_jax.run.host import loaded
from tests import reference
from tests.sampling import WEIGHTS, mixed_inputs
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:The chains press against")

RNG = np.random.default_rng(4)
DUMMIES = RNG.integers(2, size=(40, 3)).astype(float)
Y = 0.5 + 0.6 * DUMMIES[:, 0] + 1.0 * DUMMIES[:, 1:].max(axis=1) + 0.7 * RNG.normal(size=40)
PRIOR = Prior(mean_ridges=1.5, max_ridges=2, max_inputs=2, input_weights=(1, 2, 0.5))


def enumerate_posterior(prior, shrinkage):
    """{sorted input sets: probability}, with τ and the ridges' scales integrated on grids."""
    sets = reference.set_prior(prior.input_weights, prior.max_inputs, prior.size_decay)
    tau = np.exp(np.arange(-5, 16, 0.5))
    tau_mass = stats.invgamma(prior.tau_shape, scale=prior.tau_scale).pdf(tau) * tau
    scales = np.exp(np.interp((np.arange(10) + 0.5) / 10, [0, 1], [-6, 0]))
    mass = Counter()
    for count, count_mass in enumerate(reference.count_prior(prior.mean_ridges, prior.max_ridges)):
        for model in itertools.combinations_with_replacement(sorted(sets), count):
            B = np.hstack([np.ones((40, 1))] + [reference.indicator(DUMMIES[:, J]) for J in model])
            if shrinkage:
                evidence = [
                    [reference.log_shrinkage_evidence(B[:, 1:] * s, Y, t) for t in tau]
                    for s in itertools.product(scales, repeat=count)
                ]
            elif np.linalg.matrix_rank(B) == count + 1:
                evidence = [[reference.log_evidence(B, Y, t) for t in tau]]
            else:
                continue
            orders = len(set(itertools.permutations(model)))
            prior_mass = count_mass * orders * math.prod(sets[J] for J in model)
            mass[model] = prior_mass * np.mean(np.exp(evidence) @ tau_mass)
    return {model: value / mass.total() for model, value in mass.items()}


def sampled_models(fit):
    draws = fit._posterior.function.ridges[0]
    return [
        tuple(sorted(tuple(sorted(J[:a])) for a, J in zip(sizes, inputs, strict=True) if a))
        for sizes, inputs in zip(draws.size.tolist(), draws.inputs.tolist(), strict=True)
    ]


def distance(seen, exact):
    """Total variation between the frequencies in a list and a distribution."""
    counts = Counter(seen)
    return sum(abs(counts[k] / len(seen) - exact.get(k, 0)) for k in {*counts, *exact}) / 2


def distance_from_enumeration(preset):
    fit = quick_fit(
        DUMMIES, Y, preset=preset, prior=PRIOR, num_samples=60_000, thinning=20, background=False
    )
    exact = enumerate_posterior(fit.prior, preset != "paper")
    assert max(exact.values()) < 0.7
    return distance(sampled_models(fit), exact)


@pytest.mark.compiles
@pytest.mark.parametrize(
    "preset", ["paper", "default", pytest.param("thorough", marks=pytest.mark.slow)]
)
def test_model_probabilities_match_enumeration(preset):
    assert distance_from_enumeration(preset) < 0.04


@pytest.mark.slow
def test_a_wrong_swap_ratio_is_caught(monkeypatch):
    right = tempering.log_swap_ratios
    monkeypatch.setattr(tempering, "log_swap_ratios", lambda *arguments: -right(*arguments))
    monkeypatch.setenv("BPPR_JAX_CACHE_MB", "0")
    loaded.forget()
    try:
        assert distance_from_enumeration("thorough") > 0.1
    finally:
        loaded.forget()


@pytest.mark.compiles
def test_with_no_likelihood_a_fit_returns_the_prior():
    X = mixed_inputs()
    prior = Prior(
        mean_ridges=2,
        max_ridges=4,
        max_inputs=3,
        input_weights=WEIGHTS,
        tau_shape=1e4,
        tau_scale=1e-6,
    )
    fit = quick_fit(X, X[:, 0], prior=prior, num_samples=150_000, thinning=50)
    models = sampled_models(fit)
    assert distance(list(map(len, models)), dict(enumerate(reference.count_prior(2, 4)))) < 0.025
    sets = reference.set_prior(WEIGHTS, 3, fit.prior.size_decay)
    assert distance([J for model in models for J in model], sets) < 0.03
