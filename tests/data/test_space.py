"""Spaces, their first runs, and what they do to a job. Nothing here is sampled."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.data.space import JointDistribution
from bppr_jax.data.warps import fit_log, is_even_in_log
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.run.fitting.scales import keep_scales, learn_scales

SPACE = {
    "load": (2.0, 5.0),
    "rate": stats.loguniform(1e-5, 1e-1),
    "layers": range(1, 5),
    "coat": ["zinc", "none", "tin"],
}
X = bppr.design(SPACE, 24)
Y = X["load"] + np.log(X["rate"])

LAWS = st.one_of(
    st.tuples(st.floats(-1e6, 0), st.floats(1e-3, 1e6)),
    st.builds(range, st.integers(-50, 0), st.integers(1, 50), st.integers(1, 7)),
    st.lists(st.text("abc", min_size=1), min_size=1, max_size=6, unique=True),
    st.builds(stats.lognorm, st.floats(0.1, 3)),
    st.builds(stats.poisson, st.floats(0.5, 30)),
    st.builds(stats.norm, loc=st.floats(-9, 9), scale=st.floats(0.1, 9)),
)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(LAWS)
def test_a_law_goes_to_the_unit_interval_and_back_and_through_json(law):
    space, u = JointDistribution.read({"x": law}), np.linspace(0, 1, 33)
    assert JointDistribution.from_list(json.loads(json.dumps(space.to_list()))) == space
    assert JointDistribution.read(space.given()) == space
    bounded = space.marginals[0].bounded()
    numbers = bounded.ppf(u)
    assert np.isfinite(numbers).all() and np.all(np.diff(numbers) >= 0)
    assert_allclose(bounded.ppf(bounded.cdf(numbers)), numbers, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("count", [24, 300])
def test_a_design_is_even_on_each_inputs_own_scale_and_in_pairs(count):
    runs, middles = bppr.design(SPACE, count, seed=3), (np.arange(count) + 0.5) / count
    points = np.column_stack([(runs["load"] - 2) / 3, (np.log10(runs["rate"]) + 5) / 4])
    assert_allclose(np.sort(points, axis=0).T, [middles, middles])
    assert runs["layers"].dtype == np.int64 and list(runs) == list(SPACE)
    assert runs["layers"].value_counts().to_dict() == dict.fromkeys(range(1, 5), count // 4)
    assert runs["coat"].value_counts().to_dict() == dict.fromkeys(SPACE["coat"], count // 3)
    plain = (qmc.LatinHypercube(2, scramble=False, rng=seed).random(count) for seed in range(20))
    assert qmc.discrepancy(points) < np.quantile(list(map(qmc.discrepancy, plain)), 0.25)


def test_a_design_follows_its_seed_and_repeats_no_run():
    assert X.equals(bppr.design(SPACE, 24)) and not X.equals(bppr.design(SPACE, 24, seed=1))
    grid = {"a": range(3), "b": [True, False], "c": [2, 0.5]}
    assert len(bppr.design(grid, 12).drop_duplicates()) == 12
    assert bppr.design(SPACE, 1).shape == (1, 4)
    with pytest.raises(ValueError, match="only 12 different runs"):
        bppr.design(grid, 13)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({}, "no inputs"),
        ([(0, 1)], "must be a mapping"),
        ({"a": (1, 0)}, "'a'.*lower first"),
        ({"a": (0, np.inf)}, "finite"),
        ({"a": ("x", "y")}, "Levels go in a list"),
        ({"a": range(0)}, "at least one number"),
        ({"a": ["x", 1]}, "all text or all finite"),
        ({"a": ["x", "x "]}, "listed twice"),
        ({"a": stats.norm}, "frozen SciPy"),
        ({"a": stats.norm(0, -1)}, "not defined"),
        ({"a": stats.norm([0, 1])}, "one number"),
        ({"a": stats.rv_histogram(([1], [0, 1]))()}, "by name"),
    ],
)
def test_a_senseless_space_is_refused(space, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bppr.design(space, 5)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"lode": (0, 1)}, "In space: There is no input named 'lode'"),
        ({"load": (0, 1), 0: (0, 1)}, "given twice"),
        ({"load": [2.0, 5.0]}, r"a range is a tuple: \(2.0, 5.0\)"),
        ({"coat": ["zinc", "none"]}, "has 'tin'"),
        ({"coat": (0, 1)}, "is categorical"),
    ],
)
def test_a_space_that_does_not_match_the_data_is_refused(space, message):
    with pytest.raises(ValueError, match=message):
        prepare_job(X, Y, space=space)


def test_runs_wholly_outside_the_space_warn():
    with pytest.warns(UserWarning, match="'load' runs from .* Check its units"):
        prepare_job(X, Y, space={"load": (2000, 5000)})


def test_a_space_names_an_arrays_columns_and_declares_levels():
    space = {"load": (2, 5), "layers": [4, 3, 2, 1, 8]}
    job = prepare_job(X[list(space)].to_numpy(), Y.to_numpy(), space=space)
    assert job.inputs.names == ("load", "layers") and not job.inputs.named
    assert_allclose(job.inputs.encode([[3, 8]])[0, 1:], 0.25)
    grown = joined_job(job, [[3, 8]], [0], None, None).inputs
    assert grown.space == job.inputs.space and grown.features[1].levels == (1, 2, 3, 4, 8)


def test_a_domain_goes_between_the_cube_and_the_runs_and_says_what_it_assumed():
    job = prepare_job(X, Y, space=SPACE)
    domain = Domain.of(job.inputs)
    again = domain.to_frame(domain.codes(domain.points(job.codes)))
    pd.testing.assert_frame_equal(again, X, rtol=1e-9)
    narrow = Domain.of(prepare_job(X, Y, space={"rate": SPACE["rate"]}).inputs, {"load": (2, 3)})
    assert len(narrow.locate(job.codes)) == 8
    assert str(narrow).endswith(
        "As given: load is uniform from 2 to 3. From the space: rate is log-uniform from 1e-05 to "
        "0.1. Uniform over the training range or levels: 'layers', 'coat'."
    )


def test_the_model_sees_the_log_that_a_space_asks_for_except_under_paper():
    job = learn_scales(prepare_job(X, Y, space=SPACE))
    assert_allclose(job.inputs.design(job.codes)[:, 1], stats.zscore(np.log(X["rate"])))
    assert np.isfinite(job.inputs.encode(X.assign(rate=np.linspace(-1, 0, 24)))).all()
    grown = keep_scales(joined_job(job, X[:1].assign(load=3), [0], None, None), job)
    assert_array_equal(grown.inputs.encode(X)[:, 1], job.inputs.encode(X)[:, 1])
    paper = learn_scales(prepare_job(X, Y, space=SPACE, preset="paper"))
    assert paper.inputs == replace(prepare_job(X, Y).inputs, space=job.inputs.space)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(30, 300), st.floats(4, 20))
def test_only_numbers_that_are_even_in_their_log_are_taken_for_such(seed, count, decades):
    u = qmc.LatinHypercube(1, rng=seed).random(count)[:, 0]
    values = 10 ** (-decades * u)
    assert is_even_in_log(values) and not is_even_in_log(u) and not is_even_in_log(values - 0.5)
    assert_allclose(fit_log(values)(values), -stats.zscore(u), atol=1e-9)
