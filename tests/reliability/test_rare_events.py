"""Importance sampling of limit states whose probabilities are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from benchmarks.problems.limit_states import RELIABILITY_PROBLEMS
from bppr_jax.posterior.reliability import rare_events


def estimated(margins, size, seed=0, control_margins=None):
    rng, control_margins = np.random.default_rng(seed), control_margins or margins
    search = rare_events.search(control_margins, size, rng)
    sample = rare_events.WeightedSample.draw(search.proposal, 16384, rng)
    return rare_events.estimate(margins, control_margins, search, sample, 1024, rng)


def planes(distances, size):
    """Return the margins of draws that fail beyond parallel planes."""
    return lambda points: points.sum(axis=1) / np.sqrt(size) - np.reshape(distances, (-1, 1))


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.floats(-5, 5), st.integers(1, 12))
def test_the_rarer_side_of_a_plane_gets_its_probability(distance, size):
    estimate, rarer = estimated(planes(distance, size), size), norm.sf(abs(distance))
    assert abs(estimate.probability[0] - norm.sf(distance)) < 4 * estimate.sampling_error[0]
    assert estimate.sampling_error[0] < 0.03 * rarer


def test_separate_regions_are_all_found_even_if_the_slope_leads_to_one():
    def margins(points):
        gentle, abrupt = (points[:, 0] - 4.9) / 10, 10 * (np.abs(points[:, 1]) - 4.9)
        return np.maximum(gentle, abrupt)[None]

    assert estimated(margins, 3).probability[0] == pytest.approx(3 * norm.sf(4.9), rel=0.05)


def test_each_draw_gets_its_own_probability_although_few_points_are_checked():
    distances = np.linspace(3.8, 4.2, 9)
    controls = planes(np.linspace(3.9, 4.1, 8), 3)
    estimate = estimated(planes(distances, 3), 3, control_margins=controls)
    np.testing.assert_allclose(estimate.probability, norm.sf(distances), rtol=0.08)


def test_failures_that_no_control_draw_has_are_still_located():
    def levelling_off(points):
        return np.minimum(planes(3.0, 2)(points), -0.1)

    estimate = estimated(planes(3.0, 2), 2, control_margins=levelling_off)
    assert estimate.probability[0] > 0
    assert estimate.contributions.mean() == pytest.approx(estimate.probability[0])


def test_a_function_that_never_fails_has_no_probability():
    estimate = estimated(lambda points: np.full((2, len(points)), -1.0), 2)
    assert not estimate.probability.any() and not estimate.sampling_error.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four-branch system", "cantilever"])
def test_the_sampling_error_is_the_size_of_the_actual_error(name):
    problem = RELIABILITY_PROBLEMS[name]
    truth = problem.probability_under(problem.response, 2**21, 0)

    def margins(points):
        return problem.response(problem.inputs_at(points))[None] - problem.limit

    estimates = [estimated(margins, 2, seed) for seed in range(40)]
    errors = np.ravel([(each.probability - truth) / each.sampling_error for each in estimates])
    assert abs(errors.mean()) < 0.6 and 0.7 < errors.std() < 1.4
