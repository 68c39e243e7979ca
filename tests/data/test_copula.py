"""`Space`, and the Gaussian copula that joins its inputs."""

import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bppr_jax as bppr
from bppr_jax.data.space import JointDistribution
from bppr_jax.data.space.copula import GaussianCopula, to_scores

INPUTS = {
    "a": stats.lognorm(0.5),
    "b": (1.0, 2.0),
    "c": stats.norm(),
    "d": range(9),
    "e": ["x", "y"],
}
PAIRS = {("a", "b"): 0.7, ("c", "b"): -0.4}


def random_correlations(size, seed):
    return np.corrcoef(np.random.default_rng(seed).standard_normal((size, size + 3)))


def test_a_space_is_a_mapping_that_keeps_its_correlations():
    space = bppr.Space(INPUTS, PAIRS | {("a", "d"): 0})
    assert dict(space) == INPUTS and space.correlation == {("a", "b"): 0.7, ("b", "c"): -0.4}
    assert space != INPUTS and bppr.Space(INPUTS) == INPUTS and space != {"a": "text"}
    assert space == copy.deepcopy(space) == pickle.loads(pickle.dumps(space)) == bppr.Space(space)
    assert (space | {"b": (0, 1)}).correlation == space.correlation


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(2, 6), st.integers(0, 1000))
def test_any_correlation_matrix_survives_json_and_conditions_as_a_normal_does(size, seed):
    matrix, names = random_correlations(size, seed), "abcdef"[:size]
    pairs = {(names[i], names[j]): matrix[i, j] for i in range(size) for j in range(i)}
    joint = JointDistribution.read(bppr.Space(dict.fromkeys(names, (0, 1)), pairs))
    assert JointDistribution.from_list(json.loads(json.dumps(joint.to_list()))) == joint
    assert_allclose(joint.copula.covariance, matrix)
    conditional = joint.copula.given(0, 1.5)
    assert_allclose(conditional.mean[1:], 1.5 * matrix[0, 1:])
    assert_allclose(conditional.covariance[1:, 1:], np.linalg.inv(np.linalg.inv(matrix)[1:, 1:]))


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(2, 6), st.integers(0, 1000))
def test_a_confined_point_is_plausible_given_its_other_inputs(size, seed):
    matrix = random_correlations(size, seed)
    copula = GaussianCopula(np.zeros(size), matrix)
    points = copula.confine(np.random.default_rng(seed).random((50, size)), 2.5)
    precision = np.linalg.inv(matrix)
    scores = np.clip(to_scores(points), -2.5, 2.5)
    assert np.abs(scores @ precision / np.sqrt(np.diag(precision))).max() < 2.5 + 1e-6
    assert_allclose(copula.confine(points, 2.5), points)


def test_a_design_has_the_correlations_and_is_still_a_latin_hypercube():
    runs, plain = bppr.design(bppr.Space(INPUTS, PAIRS), 60), bppr.design(INPUTS, 60)
    scores = stats.norm.ppf((runs[["a", "b", "c"]].rank() - 0.5) / 60)
    assert_allclose(np.corrcoef(scores.T), [[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]], atol=0.04)
    assert_allclose(np.sort(runs[list("abcd")], axis=0), np.sort(plain[list("abcd")], axis=0))


def test_contradictory_correlations_are_named_without_the_innocent_ones():
    pairs = {("a", "b"): 0.9, ("b", "c"): 0.9, ("c", "d"): 0.1}
    with pytest.raises(ValueError, match="not positive definite") as error:
        bppr.Space(INPUTS, pairs)
    assert "'a' with 'b' at 0.9; 'b' with 'c' at 0.9. A pair that is not" in str(error.value)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(5), "must map pairs of inputs"),
        ({"ab": 0.5}, "pair of different inputs"),
        ({("a", "a"): 0.5}, "pair of different inputs"),
        ({("a", "z"): 0.5}, "'z', which is not in the space"),
        ({("a", "e"): 0.5}, "'e' has levels"),
        ({("a", "b"): 1}, "above -1 and below 1"),
        ({("a", "b"): np.nan}, "above -1 and below 1"),
        ({("a", "b"): "0.5"}, "must be a number"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "given twice"),
    ],
)
def test_bad_correlations_are_refused(correlation, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bppr.Space(INPUTS, correlation)
