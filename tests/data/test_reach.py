"""The check that rows lie where the runs are. Nothing here is sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.data.reach import Reach
from bppr_jax.data.ties import find_ties
from bppr_jax.posterior.analysis.domain import Domain

pytestmark = pytest.mark.filterwarnings("error")

UNIT = dict.fromkeys("abcd", (0.0, 1.0))
RUNS, NEW = bppr.design(UNIT, 40), bppr.design(UNIT, 60, seed=1)


def job_of(X, space=None):
    return prepare_job(X, np.sin(np.arange(len(X))), space=space)


def check(job, X):
    Reach(job.inputs, job.codes).check(job.inputs.codes(X))


def fractions(X):
    return X.assign(**X[list("abc")].div(X[list("abc")].sum(axis=1), axis=0))


@pytest.mark.parametrize(
    ("tie", "names"),
    [
        (fractions, "'a', 'b', 'c'"),
        (lambda X: fractions(X).round(2), "'a', 'b', 'c'"),
        (lambda X: X.assign(d=32 + 1.8 * X["b"]), "'b', 'd'"),
        (lambda X: X.assign(c=X["a"] * X["d"]), "'a', 'c', 'd'"),
        (
            lambda X: X.assign(a=X["b"].gt(0.5).map({True: "x", False: "y"}), b=X["b"] > 0.5),
            "'a', 'b'",
        ),
    ],
)
def test_rows_that_break_a_tie_are_warned_of_and_rows_that_keep_it_are_not(tie, names):
    job = job_of(tie(RUNS))
    check(job, tie(NEW))
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=f": {names} vary apart"):
        check(job, pd.DataFrame({k: rng.permutation(v) for k, v in tie(RUNS).items()}))


@pytest.mark.parametrize(("size", "count"), [(2, 8), (3, 16), (5, 30), (8, 50), (30, 40)])
def test_independent_inputs_have_no_ties(size, count):
    rng = np.random.default_rng(size)
    for _ in range(20):
        job = job_of(rng.random((count, size)))
        assert find_ties(job.inputs, job.codes) is None
    few_runs = job_of(RUNS[list("abc")][:8].merge(RUNS[["d"]][:6], how="cross"))
    assert find_ties(few_runs.inputs, few_runs.codes) is None


def test_a_level_without_runs_and_a_constant_input_are_named():
    space = UNIT | {"alloy": ["tin", "zinc", "lead"]}
    X = RUNS.assign(d=0.5, alloy=["tin", "zinc"] * 20)
    job = job_of(X, space)
    check(job, X)
    with pytest.warns(UserWarning, match="'alloy' is 'lead' in row 0, a level that no run has"):
        check(job, X.assign(alloy="lead"))
    with pytest.warns(UserWarning, match=r"'d' is 0.6 in row 0, but was constant at 0.5"):
        check(job, X.assign(d=0.6))
    with pytest.warns(UserWarning, match="'d' is .* constant .*'lead' in 33% of it"):
        Domain.of(job.inputs).check_reach(job)


def test_a_domain_may_have_tails_but_may_not_lie_far_beyond_the_runs():
    space = {"a": stats.norm(), "b": stats.expon(), "c": stats.t(3), "d": stats.lognorm(0.7)}
    job = job_of(bppr.design(space, 12), space)
    assert Domain.of(job.inputs).check_reach(job) == ""
    job = job_of(RUNS)
    with pytest.warns(UserWarning, match=r"'b' is .* in 5\d% of it"):
        Domain.of(job.inputs, {"b": (0, 3)}).check_reach(job)
