"""Runs that optimise one output while others keep within limits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bppr_jax.posterior.design.constraints import best_by_constrained_improvement
from tests.posterior.analysed import curves

# The first of these outputs is 5 + 6 x1, the last is 5 + 3 x2, and the others rise with both.
MIDDLE = {"output": 5, "bounds": (0, 1)}


@pytest.mark.parametrize(
    ("goal", "subject_to"),
    [("minimize", {0: (8, None), -1: (7, 9)}), ("maximize", {0: (None, 8), -1: (-np.inf, 7)})],
)
def test_the_best_run_lies_where_the_limits_meet(goal, subject_to):
    runs = curves()[0].suggest(2, goal=goal, subject_to=subject_to, **MIDDLE)
    assert_allclose(runs[0, :2], [1 / 2, 2 / 3], atol=0.02)


def test_the_best_feasible_candidate_is_chosen():
    candidates = np.array([[0.1, 0.1, 0.5], [0.9, 0.9, 0.5], [0.55, 0.2, 0.5], [0.4, 0.2, 0.5]])
    run = curves()[0].suggest(
        1, goal="minimize", output=5, subject_to={0: (8, None)}, candidates=candidates
    )
    assert_allclose(run, candidates[[2]])


def test_limits_that_cannot_be_met_are_warned_of_and_approached():
    with pytest.warns(UserWarning, match="likely to meet the constraints"):
        run = curves()[0].suggest(1, goal="minimize", subject_to={0: (20, None)}, **MIDDLE)
    assert run[0, 0] > 0.95


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 99), st.floats(0.01, 0.99))
def test_an_improvement_is_weighted_by_the_chance_that_it_is_feasible(num_feasible, safe_gain):
    values = np.zeros((100, 2, 2))
    values[:, :, 0] = -1, -safe_gain
    values[num_feasible:, 0, 1] = 1
    (chosen,), _ = best_by_constrained_improvement(values, np.zeros((100, 1, 2)), 1)
    gains = [num_feasible / 100, safe_gain]
    assert gains[chosen] == pytest.approx(max(gains))


@pytest.mark.parametrize(
    ("goal", "subject_to", "message"),
    [
        ("explore", {0: (0, 1)}, "subject_to works only with"),
        ("minimize", [(0, 1)], "must map outputs"),
        ("minimize", {"mass": (0, 1)}, "no output named 'mass'"),
        ("minimize", {0: 250}, "needs a pair"),
        ("minimize", {0: (2, 1)}, "lower below the upper"),
        ("minimize", {0: (np.nan, 1)}, "needs a pair"),
    ],
)
def test_bad_constraints_are_refused(goal, subject_to, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curves()[0].suggest(1, goal=goal, subject_to=subject_to, **MIDDLE)
