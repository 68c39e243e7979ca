import jax
import numpy as np
import pytest

from bppr_jax import Prior
from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.initialisation.gradient_pursuit import pursue
from bppr_jax.mcmc.initialisation.screening import screened_weights
from bppr_jax.mcmc.initialisation.start import MAX_PURSUIT_RIDGES
from bppr_jax.posterior.function.terms import sum_terms
from tests.sampling import mixed_inputs
from tests.support import quick_fit

X = mixed_inputs(64)
Y = np.tanh(X[:, 0] - X[:, 1]) + 0.02 * np.random.default_rng(1).normal(size=64)


@pytest.mark.compiles
def test_one_ridge_finds_the_direction(x64):
    job = prepare_job(X, Y)
    task = job.tasks()[0]
    ridges, draw = jax.device_get(
        pursue(
            task.sampler.structure,
            MAX_PURSUIT_RIDGES,
            task.problem,
            task.proposal_weights.input_weights,
            task.key,
            1,
        )
    )
    theta = np.bincount(ridges.inputs[0], ridges.direction[0], 5) / X.std(axis=0)
    assert ridges.active.sum() == 1 and abs(theta[0] - theta[1]) > 0.99 * 2**0.5 * np.linalg.norm(
        theta
    )
    fitted = sum_terms(jax.tree.map(lambda array: array[None], draw), job.inputs.encode(X))
    assert np.std(fitted[0] * Y.std() + Y.mean() - Y) < 0.15 * Y.std()


@pytest.mark.compiles
def test_warm_starts_differ_by_chain_and_obey_the_prior():
    prior = Prior(max_inputs=2, input_weights=[1, 1, 0, 1, 1])
    job = prepare_job(X, Y, init_strategy="pursuit", num_chains=2, prior=prior)
    first, second = (job.start(task).chain.terms for task in job.tasks())
    assert first.active.any() and not np.allclose(first.direction, second.direction)
    assert first.size.max() <= 2 and 2 not in first.inputs[np.asarray(first.input_mask)]
    np.testing.assert_allclose(np.linalg.norm(first.direction[first.active], axis=-1), 1)


@pytest.mark.compiles
def test_a_warm_fit_is_good_from_its_first_draws():
    options = {"num_warmup": 0, "num_samples": 10, "thinning": 1, "background": False}
    warm, cold = (quick_fit(X, Y, init_strategy=name, **options) for name in ("pursuit", "empty"))
    assert np.std(warm.predict(X) - Y) < 0.5 * np.std(cold.predict(X) - Y)


def test_screening_finds_a_curved_effect_and_keeps_every_allowed_input_reachable():
    rng = np.random.default_rng(0)
    Z, weights = rng.normal(size=(300, 50)), np.r_[0.0, np.ones(49)]
    y = 5 * Z[:, 0] + 4 * Z[:, 1] + 2 * Z[:, 2] ** 2 + rng.normal(size=300)
    screened = screened_weights(Z, y, weights)
    assert np.flatnonzero(screened > 1).tolist() == [1, 2]
    assert screened[0] == 0 and screened[1:].min() == 0.5 and screened.sum() == pytest.approx(49)
