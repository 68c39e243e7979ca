"""The first guess at outliers goes by a row's neighbours, and not by its size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bppr_jax.model.suspects import MAX_ROWS, first_precisions


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.7, 1.7, (rows, 2))
    return x, np.sin(x[:, 0]) + x[:, 1] + 0.05 * rng.normal(size=rows), np.ones(rows)


@pytest.mark.parametrize("rows", [60, 500])
def test_outliers_within_the_range_of_y_are_rejected(rows):
    x, y, root = table(rows)
    wrong = np.arange(rows) % 20 == 0
    found = first_precisions(x, y - 1.5 * wrong * np.sign(y), root)
    assert found[wrong].max() < 0.02 and np.mean(found[~wrong] == 1) > 0.95


def test_a_high_peak_is_trusted():
    x, y, root = table(300)
    peak = 7 * np.exp(-np.sum(x**2, axis=1) / 0.3)
    assert np.sum(peak > 4) > 5 and np.all(first_precisions(x, y + peak, root)[peak > 4] == 1)


def test_a_row_of_little_weight_may_be_far():
    x, y, root = table(60)
    y[0], light = y[0] + 2, np.r_[0.02, root[1:]]
    assert first_precisions(x, y, root)[0] < 0.01 and first_precisions(x, y, light)[0] == 1


def test_wild_rows_do_not_vouch_for_each_other_at_any_place_in_the_table():
    x, y, root = table(MAX_ROWS + 200)
    wild = x[:, 0] > 1.6
    assert wild[MAX_ROWS:].any()
    assert first_precisions(x, np.where(wild, -99, y), root)[wild].max() < 1e-4


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.integers(5, 40), st.floats(20, 1e100), st.booleans())
def test_one_gross_error_is_rejected_however_large(rows, size, flat):
    x, y, root = table(rows, seed=rows)
    found = first_precisions(x, np.r_[size, y[1:] * (not flat)], root)
    assert np.all((found > 0) & (found <= 1)) and found[0] < 0.04 and found.argmin() == 0
