import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import bppr_jax as bppr
from benchmarks.analysis import ISHIGAMI
from benchmarks.problems import core_problem, ishigami_function
from bppr_jax.posterior.analysis import sensitivity
from tests.posterior.analysed import COST, SAMPLE, SIZE, constant, curves, mixed


def indices_of(function, quantiles, num_points):
    A, B = sensitivity.sample_pair(quantiles, num_points, np.random.default_rng(0))
    samples = [A, B, *sensitivity._mixed_samples(A, B, [[i] for i in range(len(quantiles))])]
    at_A, at_B, *at_mixed = (function(x)[None, :, None] for x in samples)
    variance, *parts = sensitivity.covariances(at_A, at_B, np.subtract(at_mixed, at_A))
    return [part.ravel() / variance.item() for part in parts]


def test_the_estimators_give_ishigamis_indices():
    found = indices_of(ishigami_function, [stats.uniform(-np.pi, 2 * np.pi).ppf] * 3, 2**14)
    np.testing.assert_allclose(found, list(ISHIGAMI.values()), atol=0.003)


@pytest.mark.slow
def test_a_fit_gives_ishigamis_indices():
    split = core_problem("ishigami500", 0)
    indices = bppr.fit(split.X, split.y, progress_bar=False).sobol().mean(SAMPLE)
    for name, exact in ISHIGAMI.items():
        np.testing.assert_allclose(indices[name], exact, atol=0.03)


def test_friedman_indices(friedman_fit):
    indices = friedman_fit.sobol(bounds=[(0, 1)] * 6, num_draws=10)
    assert indices["total"].sizes == {"chain": friedman_fit.num_chains, "draw": 10, "feature": 6}
    mean = indices.mean(SAMPLE)
    np.testing.assert_allclose(
        mean["first_order"], [0.197, 0.197, 0.093, 0.35, 0.087, 0], atol=0.03
    )
    np.testing.assert_allclose(mean["total"], [0.272, 0.272, 0.093, 0.35, 0.087, 0], atol=0.03)


def test_each_draw_and_output_has_the_indices_of_its_own_predictions():
    fit = curves()[0]
    indices = fit.sobol(bounds=np.array([[0, 1]] * 3), num_draws=2).sel(chain=1, draw=9)
    expected = indices_of(lambda x: fit.predict_draws(x)[1, 9, :, 7], [lambda u: u] * 3, 4096)
    found = indices.isel(output=7)[["first_order_by_output", "total_by_output"]].to_dataarray()
    np.testing.assert_allclose(found, expected, atol=0.002)


def test_overall_indices_weigh_the_outputs_by_their_variance():
    indices = curves()[0].sobol(bounds=[(0, 1)] * 3).mean(SAMPLE)
    np.testing.assert_allclose(indices["total"], [0.8, 0.2, 0], atol=0.01)
    ends = indices["total_by_output"].sel(output=["y1", "y12"]).T
    np.testing.assert_allclose(ends, [[1, 0, 0], [0, 1, 0]], atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"x1": (0.25, 0.5), "x2": (0, 1)}},
        {"distributions": {"x1": stats.norm(0.5, 48**-0.5 / 2), 1: stats.Uniform(a=0, b=1)}},
        {"distributions": {0: dist.Normal(0.5, 48**-0.5 / 2)}, "bounds": {1: (0, 1)}},
    ],
)
def test_given_distributions_set_the_shares(options):
    shares = curves()[0].sobol(**options)["first_order"].mean(SAMPLE)
    np.testing.assert_allclose(shares, [0.2, 0.8, 0], atol=0.03)


def test_a_category_is_one_input():
    fit = mixed()[0]
    bounds = {COST: (0, 1), SIZE: (0, 100)}
    total = fit.sobol(bounds=bounds)["total"].mean(SAMPLE)
    assert total["feature"].values.tolist() == list(fit.input_names)
    parts = np.array([4 / 3, 4 / 9, 32 / 27, 1 / 4, 0])
    np.testing.assert_allclose(total, parts / (parts.sum() - 8 / 27), atol=0.04)
    red = fit.sobol(bounds=bounds | {"draw": (5, 5)}, distributions={"colour": {"red": 2}})
    np.testing.assert_allclose(red["total"].mean(SAMPLE), [0.5, 0.5, 0, 0, 0], atol=0.06)


def test_without_variance_the_indices_are_zero():
    for indices in (constant().sobol(), curves()[0].sobol(bounds=[(0.3, 0.3)] * 3)):
        assert not indices["first_order"].any() and not indices["total"].any()


def test_the_seed_and_not_the_blocks_set_the_result(monkeypatch):
    fit = curves()[0]
    indices = fit.sobol(num_points=500)
    assert not indices.equals(fit.sobol(num_points=500, seed=1))
    monkeypatch.setattr(sensitivity, "BLOCK_SIZE", 1)
    xr.testing.assert_allclose(indices, fit.sobol(num_points=512), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"height": (0, 1)}}, "The inputs are"),
        ({"bounds": [(0, 1), (0, 1)]}, "for each of the 5 inputs"),
        ({"bounds": {0: (1, 0)}}, "two finite numbers"),
        ({"bounds": {0: (0, np.inf)}}, "two finite numbers"),
        ({"bounds": {0: 3}}, "two finite numbers"),
        ({"bounds": {0: (0, 1e200)}}, "overflows"),
        ({"bounds": {"colour": (0, 1)}}, "is categorical"),
        ({"bounds": {0: (0, 1)}, "distributions": {COST: stats.norm()}}, "given twice"),
        ({"distributions": stats.norm()}, "must map inputs"),
        ({"distributions": {0: (0, 1)}}, "ppf or icdf"),
        ({"distributions": {0: stats.norm(0, -1)}}, "one finite number"),
        ({"distributions": {0: stats.norm([0, 1])}}, "one finite number"),
        ({"distributions": {"colour": {"pink": 1}}}, "no level 'pink'"),
        ({"distributions": {"colour": {"red": -1}}}, "not negative"),
        ({"num_points": 1}, "num_points must be at least 2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mixed()[0].sobol(**options)
