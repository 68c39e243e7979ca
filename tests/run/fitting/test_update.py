"""`Fit.update`."""

import functools
import math

import numpy as np
import pandas as pd
import pytest

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.run.fitting.updating import plan_update
from tests.storage.helpers import assert_same_fit, mixed_data, small_data, watch_chunks
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

X, Y = small_data(rows=64)


@functools.cache
def first():
    return quick_fit(X[:56], Y[:56], background=True)


def planned(job, X, y, weights=None, noise_sd=None):
    """The job of an update, with nothing sampled."""
    return plan_update(job, list(map(job.start, job.tasks())), X, y, weights, noise_sd)[0]


def test_it_fits_all_the_rows_from_the_old_chains_and_leaves_the_old_fit(tmp_path):
    before, far = first().predict_draws(X), np.array([[0.5, 1.6, 0.5]])
    first().save(tmp_path / "model")
    X_more, y_more = np.vstack([X[59:], far]), np.r_[Y[59:], 5.0]
    with watch_chunks() as chunks:
        fit = bppr.load(tmp_path / "model").update(X_more, y_more, progress_bar=False)
    assert len(chunks) == 6 and fit._job.options.num_warmup < 1000
    assert_same_fit(fit, first().update(X_more, y_more, progress_bar=False))
    np.testing.assert_array_equal(first().predict_draws(X), before)
    afresh = quick_fit(np.vstack([X[:56], X_more]), np.r_[Y[:56], y_more], background=True)
    assert fit._job.inputs == afresh._job.inputs and fit.prior == afresh.prior
    assert np.abs(fit.predict(X) - afresh.predict(X)).mean() < 0.04
    assert fit.predict(far) > 4 > first().predict(far)


def test_a_chain_keeps_its_directions_in_the_users_units():
    job, lanes = plan_update(first()._job, first()._chains, [[9, 0.5, 0.5]], [1.0], None, None)

    def slopes(job, lane):
        ridges, scales = lane.chain.terms, np.array([t.scale for t in job.inputs.terms])
        raw = (ridges.direction / scales[ridges.inputs])[ridges.size > 0]
        rates = np.exp(lane.chain.hyperparameters.log_inverse_length_scales[0, :3]) / scales
        return np.r_[(raw / np.linalg.norm(raw, axis=1, keepdims=True)).ravel(), rates]

    np.testing.assert_allclose(slopes(job, lanes[0]), slopes(first()._job, first()._chains[0]))


def test_many_new_rows_keep_the_ridges_and_seek_the_kernel_afresh():
    old = first()._chains[0].chain
    for rows, kept in ((62, True), (64, False)):
        _, lanes = plan_update(first()._job, first()._chains, X[56:rows], Y[56:rows], None, None)
        assert (
            np.array_equal(
                lanes[0].chain.hyperparameters.log_variance, old.hyperparameters.log_variance
            )
            == kept
        )
        np.testing.assert_array_equal(lanes[0].chain.terms.size, old.terms.size)
    fit = first().update(X[56:], Y[56:], progress_bar=False)
    assert np.abs(fit.predict(X) - first().predict(X)).mean() < 0.04


def test_small_updates_neither_shrink_the_warm_up_away_nor_keep_the_scales_for_ever():
    job, lengths = prepare_job(X[:40], Y[:40], num_warmup=5000), []
    for row in range(40, 64):
        job = planned(job, X[row : row + 1], Y[row : row + 1])
        lengths.append(job.options.num_warmup)
    assert min(lengths) == 1005 and lengths.count(5000) == 1
    assert job.options.rows_since == 64 - 41 - lengths.index(5000)


def test_new_levels_and_values_with_several_outputs():
    X, y = mixed_data(rows=60)
    X.loc[52:, ["colour", "batch", "fixed"]] = "blue", 3, 8.0
    y.loc[52:] += 4
    old = quick_fit(X[:52], y[:52], num_components=2)
    fit = old.update(X[52:].iloc[:, ::-1], y[52:].iloc[:, ::-1], progress_bar=False)
    assert fit._job.inputs == prepare_job(X, y, num_components=2).inputs
    assert fit.output_names == old.output_names and fit.num_components == 2
    assert np.abs(fit.predict(X) - y.to_numpy()).mean() < 0.25


def test_the_options_of_the_old_fit_hold():
    both, basis = np.column_stack([Y, X[:, 0], -Y]), np.eye(3)[:, :2]
    job = prepare_job(X[:56], both[:56], basis=basis, prior=bppr.Prior(mean_ridges=3), seed=4)
    new = planned(job, X[56], both[56])
    np.testing.assert_allclose(new.response.loadings / new.response.component_sd[:, None], basis.T)
    assert (new.options.prior.mean_ridges, new.options.seed, len(new.Y)) == (3, 4, 57)
    assert new.options.num_warmup + new.options.max_samples == 840 + 1680
    assert not np.array_equal(new.tasks()[0].key, job.tasks()[0].key)
    few = prepare_job(X[:10], Y[:10])
    assert not few.options.background and planned(few, X[10:], Y[10:]).options.background


def num_chunks(job):
    plan = job.tasks()[0].plan
    return math.ceil(plan.num_sweeps / plan.chunk_sweeps)


@pytest.mark.parametrize("rows", [252, 378])
def test_an_update_or_a_quick_fit_runs_at_most_a_quarter_of_the_chunks(rows):
    x, y = small_data(rows=rows)
    old = round(rows / 1.05)
    usual = num_chunks(prepare_job(x, y))
    assert num_chunks(planned(prepare_job(x[:old], y[:old]), x[old:], y[old:])) <= usual / 4
    assert num_chunks(prepare_job(x, y, preset="quick")) <= usual / 4


def test_weights_known_noise_and_missing_values_are_joined():
    job = planned(prepare_job(X[:56], Y[:56]), X[56:59], Y[56:59], weights=[2, 0, 3])
    assert job.rows.weights[-3:].tolist() == [1, 2, 3] and job.rows.positions(58)[-1] == 58
    known = prepare_job(X[:56], Y[:56], noise_sd=0)
    assert planned(known, X[56:], Y[56:]).rows.noise_sd.tolist() == [0] * 64
    with pytest.warns(UserWarning, match="Left out 1"):
        job = planned(prepare_job(X[:56], Y[:56], missing="drop"), X[56:58], [np.nan, 1])
    assert len(job.Y) == 57 and job.inputs.num_dropped == 1


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, (X[:2], [1, np.nan]), "missing.*row 1"),
        ({}, (X[:2], [1, 2, 3]), "y must have 2 row"),
        ({}, (X[:2, :2], [1, 2]), "expecting 3"),
        ({}, (X[:0], []), "nothing to add"),
        ({}, (X[:2], [1, 2], None, 0.1), "noise was not known"),
        ({"weights": X[:, 0]}, (X[:2], [1, 2]), "differ in weights"),
        ({}, (pd.DataFrame(X[:2]), pd.Series([1, 2], index=[1, 0])), "different indexes"),
    ],
)
def test_bad_rows_are_refused(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        planned(prepare_job(X, Y, **options), *arguments)
