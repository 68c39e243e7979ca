"""Predictions from chosen draws, and the adapter for mvBayes and impala, which needs them."""

import pickle

import numpy as np
import pytest

from bppr_jax import mvbayes
from bppr_jax.mvbayes import bayes_model
from tests.posterior.analysed import curves, mixed
from tests.storage.helpers import small_data
from tests.support import QUICK, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")


def transformed():
    X, y = small_data()
    return quick_fit(X, np.exp(y), transform="log", background=True), X, y


@pytest.mark.parametrize("make", [mixed, curves, transformed])
def test_chosen_draws_are_a_subset_of_all_draws(make):
    fit, X, _ = make()
    all_draws = np.concatenate(fit.predict_draws(X))
    for draws, rows in [([27, 3], 1), (-1, 1), (np.arange(40)[::-2], 40), ([5], 0)]:
        chosen = fit.predict_draws(X[:rows], draws=draws)
        np.testing.assert_allclose(chosen, all_draws[draws, :rows], rtol=1e-8, strict=True)
    noisy = fit.predict_draws(X, True, draws=[27, 3])
    assert 0 < np.std(noisy - all_draws[[27, 3]]) < 0.3 * all_draws.std()


def test_invalid_draws_are_refused():
    fit, X, _ = curves()
    with pytest.raises(ValueError, match="no draw 40"):
        fit.predict_draws(X, draws=[0, 40])
    with pytest.raises(TypeError, match="whole numbers"):
        fit.predict_draws(X, draws=[0.5])
    with pytest.raises(ValueError, match="missing"):
        fit.predict_draws(np.full((1, 3), np.nan), draws=[0])


def field(X):
    t = np.linspace(0, 1, 20)
    return X[:, :1] * np.sin(3 * t) + np.exp(X[:, 1:2]) * t**2


def test_the_model_has_what_mvbayes_asks_for():
    X, y = small_data()
    model = pickle.loads(pickle.dumps(bayes_model(X, y, **QUICK)))
    assert model.predict(X).shape == (40, 48) and model.samples.residSD.shape == (40,)
    np.testing.assert_allclose(model.predict(X[:1], np.array([7])), model.predict(X)[[7], :1])


def test_each_component_has_a_seed_of_its_own(monkeypatch):
    monkeypatch.setattr(mvbayes.api, "fit", lambda X, y, seed, **options: seed)
    monkeypatch.setattr(mvbayes, "BayesModel", int)
    X, y = small_data()
    seeds = [bayes_model(X, Y, seed=seed) for Y in (y, -y, y**2) for seed in (0, 1)]
    assert len(set(seeds)) == 6 and bayes_model(X, y.copy()) == seeds[0]


@pytest.mark.parametrize("cores", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_mvbayes_fits_predicts_and_cross_validates(cores):
    mvBayes = pytest.importorskip("mvBayes")
    X = np.random.default_rng(0).random((60, 2))
    model = mvBayes.mvBayes(bayes_model, X[:50], field(X[:50]), nBasis=2, nCores=cores, **QUICK)
    np.testing.assert_allclose(model.predict(X[50:]).mean(axis=0), field(X[50:]), atol=0.02)
    scores = mvBayes.mvCV(bayes_model, X, field(X), nTrain=50, nRep=1, seed=0, nBasis=2, **QUICK)
    assert scores["rSquared"].min() > 0.99


@pytest.mark.slow
@np.errstate()  # importing impala makes NumPy raise on every invalid value
def test_impala_recovers_known_inputs():
    mvBayes, impala = pytest.importorskip("mvBayes"), pytest.importorskip("impala.superCal")
    rng, truth = np.random.default_rng(0), np.array([[0.3, 0.7]])
    np.random.seed(0)
    X = rng.random((50, 2))
    emulator = mvBayes.mvBayes(bayes_model, X, field(X), nBasis=2, **QUICK)
    setup = impala.CalibSetup(
        {name: np.array([0.0, 1.0]) for name in "ab"}, constraint_func="bounds"
    )
    setup.addVecExperiments(
        field(truth)[0] + 0.01 * rng.standard_normal(20),
        impala.ModelmvBayes(emulator, ["a", "b"]),
        sd_est=[0.01],
        s2_df=[20],
        s2_ind=[0] * 20,
    )
    setup.setTemperatureLadder(1.5 ** np.arange(4))
    setup.setMCMC(nmcmc=2000)
    np.testing.assert_allclose(
        impala.calibPool(setup).theta[1000:, 0].mean(axis=0), truth[0], atol=0.02
    )
