"""First runs: their correlations, their levels, and the forms that a space takes."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bppr_jax as bppr
from bppr_jax.data.space import JointDistribution, designs


@pytest.mark.parametrize(("count", "size"), [(129, 10), (200, 40), (300, 100), (1000, 60)])
def test_a_large_design_is_a_latin_hypercube_of_uncorrelated_columns(count, size):
    runs = bppr.design({f"x{i}": (0, 1) for i in range(size)}, count, seed=size).to_numpy()
    assert np.abs(np.corrcoef(runs.T) - np.eye(size)).max() < 0.05
    assert np.abs(np.corrcoef((runs.T - 0.5) ** 2) - np.eye(size)).max() < 4.5 / np.sqrt(count)
    assert_allclose(np.sort(runs, axis=0).T, np.tile((np.arange(count) + 0.5) / count, (size, 1)))


@pytest.mark.parametrize(
    ("sizes", "count"),
    [([2] * 5, 16), ([2] * 5, 31), ([3, 4, 2], 13), ([6, 4, 3, 2], 140), ([5] * 4, 300)],
)
@pytest.mark.parametrize("swaps", [designs.MAX_SWAPS, 0])
def test_levels_come_equally_often_and_no_run_repeats(sizes, count, swaps, monkeypatch):
    monkeypatch.setattr(designs, "MAX_SWAPS", swaps)
    runs = bppr.design({f"x{i}": range(size) for i, size in enumerate(sizes)}, count, seed=count)
    assert len(runs.drop_duplicates()) == count
    for size, (_, column) in zip(sizes, runs.items(), strict=True):
        assert np.ptp(np.bincount(column, minlength=size)) <= 1


def test_a_range_that_is_written_as_a_list_is_pointed_out():
    for space in ({"a": [0.1, 0.9], "b": (0, 1)}, {"a": [10, 40], "b": [15, 75]}):
        with pytest.warns(UserWarning, match="'a'.* only two values.* range is a tuple"):
            bppr.design(space, 4)
    with pytest.raises(ValueError, match=r"only 2 different runs.*\(0.0, 1.0\)"):
        bppr.design({"a": [0.0, 1.0]}, 10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bppr.design({"a": [0, 1], "b": [0.9, 0.1], "c": [False, True], "d": [1.0, 2.0, 4.0]}, 4)
        bppr.design({"a": [4, 8], "b": (0, 1)}, 4)
        bppr.design(JointDistribution.read({"a": [0.1, 0.9]}).given(), 2)


@pytest.mark.parametrize(
    ("newer", "frozen"),
    [
        (stats.Normal(), stats.norm()),
        (stats.Normal(mu=3, sigma=0.5), stats.norm(3, 0.5)),
        (stats.Uniform(a=10, b=40), stats.uniform(10, 30)),
        (stats.exp(2 * stats.Normal()), stats.lognorm(2)),
        (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (3 * stats.make_distribution(stats.gamma)(a=2), stats.gamma(2, scale=3)),
    ],
)
def test_scipys_newer_distributions_are_read_and_saved(newer, frozen):
    assert_allclose(bppr.design({"a": newer}, 50), bppr.design({"a": frozen}, 50), 1e-4, 1e-5)
    space = JointDistribution.read({"a": newer})
    assert (
        JointDistribution.from_list(json.loads(json.dumps(space.to_list(), allow_nan=False)))
        == space
    )
    (marginal,), (expected,) = space.marginals, JointDistribution.read({"a": frozen}).marginals
    assert (
        marginal.logarithmic == expected.logarithmic
        and JointDistribution.read(space.given()) == space
    )
    assert_allclose(marginal.ends, expected.ends)
    assert_allclose(marginal.cdf(frozen.ppf([0.1, 0.7])), [0.1, 0.7], 1e-4)


def test_a_uniform_distribution_is_printed_by_its_ends():
    assert (
        str(JointDistribution.read({"a": stats.uniform(10, 30)}).marginals[0])
        == "uniform from 10 to 40"
    )
