import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bppr_jax.posterior.analysis import effects
from tests.posterior.analysed import COST, SAMPLE, SIZE, constant, curves, mixed


def ale_of(function, X, columns, num_bins=20, categories=()):
    """The grids, and the effect of a plain function on them."""
    is_category = np.isin(np.arange(X.shape[1]), categories)
    axes = [effects.build_axis(X, is_category, column, num_bins) for column in columns]
    values = effects.accumulate(lambda x: [(slice(None), function(*x.T)[None, :, None])], X, axes)
    return *(axis.nodes for axis in axes), values[0, ..., 0]


def correlated(rho, rows=4000):
    X = np.random.default_rng(0).standard_normal((rows, 3))
    X[:, 1] = rho * X[:, 0] + np.sqrt(1 - rho**2) * X[:, 1]
    return X


def test_an_additive_term_is_recovered_however_the_inputs_are_correlated():
    X = correlated(0.95)
    grid, effect = ale_of(lambda a, b, c: np.sin(a) + b**2 + c, X, [0])
    centre = np.interp(X[:, 0], grid, np.sin(grid)).mean()
    np.testing.assert_allclose(effect, np.sin(grid) - centre, atol=1e-12)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_a_product_of_correlated_normals_has_its_closed_forms(rho):
    X = correlated(rho)
    grid, effect = ale_of(lambda a, b, c: a * b, X, [0], 200)
    inner = np.abs(grid) < 2
    np.testing.assert_allclose(effect[inner], rho * (grid[inner] ** 2 - 1) / 2, atol=0.06)

    u, v, effect = ale_of(lambda a, b, c: a * b, X, [0, 1], 100)
    u, v = np.meshgrid(u, v, indexing="ij")
    inner = (np.abs(u) < 1.8) & (np.abs(v) < 1.8)
    np.testing.assert_allclose(effect[inner], (u * v - rho * (u**2 + v**2) / 2)[inner], atol=0.15)


def test_an_additive_function_has_no_two_way_effect():
    *_, effect = ale_of(lambda a, b, c: np.exp(a) + b**2 * c, correlated(0.9), [0, 1])
    assert np.abs(effect).max() < 1e-9


def test_empty_cells_take_the_local_effect_of_their_neighbours():
    X = correlated(0.99, 300)
    u, v, effect = ale_of(lambda a, b, c: 3 * a * b, X, [0, 1])
    assert np.mean(np.histogram2d(X[:, 0], X[:, 1], [u, v])[0] == 0) > 0.5
    np.testing.assert_allclose(
        np.diff(np.diff(effect, axis=0)), 3 * np.outer(*map(np.diff, (u, v)))
    )


def test_ties_merge_bins_and_keep_the_mean_at_zero():
    X = correlated(0.5, 500)
    X[:, 0] = np.maximum(X[:, 0], 0.5)
    grid, effect = ale_of(lambda a, b, c: 2 * a + b, X, [0])
    assert len(grid) < 12 and np.all(np.diff(grid) > 0)
    np.testing.assert_allclose(effect, 2 * (grid - X[:, 0].mean()), atol=1e-12)


def test_levels_are_accumulated_in_order_of_similarity():
    rng, offsets = np.random.default_rng(0), np.array([1.0, -2.0, 4.0, 0.5])
    level = rng.choice(4, 600, p=[0.4, 0.3, 0.2, 0.1])
    X = np.column_stack([level, np.array([1, 3, 0, 2])[level] / 2 + rng.standard_normal(600)])
    grid, effect = ale_of(lambda a, b: offsets[a.astype(int)] + b, X, [0], categories=[0])
    assert grid.tolist() in ([2, 0, 3, 1], [1, 3, 0, 2])
    np.testing.assert_allclose(effect, offsets[grid.astype(int)] - offsets[level].mean())


def test_a_category_and_a_number_have_their_closed_form():
    X = np.array(list(itertools.product(range(3), np.linspace(0, 1, 21))))
    slopes = np.array([1.0, 5.0, -3.0])
    level, x, effect = ale_of(lambda a, b: slopes[a.astype(int)] * b, X, [0, 1], categories=[0])
    np.testing.assert_allclose(effect, np.outer(slopes[level.astype(int)] - 1, x - 0.5), atol=1e-12)


def test_many_rows_are_sampled_within_each_bin():
    X, seen = correlated(0.8, 40_000), []

    def product(a, b, c):
        seen.append(len(a))
        return a * b

    grid, effect = ale_of(product, X, [0], 200)
    assert max(seen) < effects.MAX_ROWS + 200
    inner = np.abs(grid) < 2
    np.testing.assert_allclose(effect[inner], 0.4 * (grid[inner] ** 2 - 1), atol=0.06)


@pytest.mark.parametrize("names", [["x1"], ["x3"], ["x1", "x2"]])
def test_agreement_with_pyale(friedman, friedman_fit, names):
    pyale = pytest.importorskip("PyALE")
    frame = pd.DataFrame(friedman.X, columns=friedman_fit.input_names)
    bins = 20 if len(names) == 1 else 5
    mean_of_draws = SimpleNamespace(predict=lambda X: friedman_fit.predict_draws(X).mean((0, 1)))
    theirs = pyale.ale(frame, mean_of_draws, names, grid_size=bins, include_CI=False, plot=False)
    ours = friedman_fit.ale(*names, num_bins=bins, num_draws=None).mean(SAMPLE)
    np.testing.assert_allclose(ours[names[0]], theirs.index)
    gap = ours.values - (theirs["eff"] if len(names) == 1 else theirs).to_numpy()
    # PyALE centres as if each row lay in the middle of its cell; the differences are the same.
    assert np.abs(gap).max() < 0.05 * np.ptp(ours.values)
    for axis in range(len(names)):
        gap = np.diff(gap, axis=axis)
    assert np.abs(gap).max() < 1e-8


def test_friedman_effects(friedman_fit):
    linear = friedman_fit.ale("x4").mean(SAMPLE)
    assert np.polyfit(linear["x4"], linear, 1)[0] == pytest.approx(10, abs=1)
    assert np.abs(friedman_fit.ale("x6").mean(SAMPLE)).max() < 0.4
    sizes = {
        pair: float(friedman_fit.ale(*pair, num_draws=10).mean(SAMPLE).std())
        for pair in itertools.combinations(friedman_fit.input_names, 2)
    }
    assert sizes.pop(("x1", "x2")) > 5 * max(sizes.values())


def test_each_draw_has_the_effect_of_its_own_predictions():
    fit, X, _ = curves()
    effect = fit.ale("x2", num_draws=4)
    assert effect.dims == (*SAMPLE, "x2", "output")
    assert effect["draw"].values.tolist() == [4, 9, 14, 19]
    _, expected = ale_of(lambda *x: fit.predict_draws(np.column_stack(x))[1, 9, :, -1], X, [1], 40)
    np.testing.assert_allclose(effect.sel(chain=1, draw=9, output="y12"), expected, atol=1e-9)
    np.testing.assert_allclose(fit.ale(1, num_draws=4, output="y12"), effect[..., -1], atol=1e-12)


def test_names_levels_and_units_are_the_users():
    fit, X, _ = mixed()
    colour = fit.ale("colour").mean(SAMPLE)
    step = colour.sel(colour="red") - colour.sel(colour="green")
    assert float(step) == pytest.approx(X[SIZE].mean() / 25, abs=0.4)
    switch = fit.ale("draw").mean(SAMPLE)
    assert float(switch.sel(draw_=5) - switch.sel(draw_=2)) == pytest.approx(1, abs=0.2)
    both = fit.ale(SIZE, "colour")
    assert both[SIZE].values[[0, -1]].tolist() == [X[SIZE].min(), X[SIZE].max()]
    np.testing.assert_allclose(both, fit.ale("colour", SIZE).transpose(*both.dims), atol=1e-9)
    assert fit.ale("colour", "draw").shape[2:] == (3, 2)


def test_what_is_constant_has_no_effect():
    fit = mixed()[0]
    assert fit.ale("fixed")["fixed"].values.tolist() == [7.0]
    for effect in (fit.ale("fixed"), fit.ale(COST, "fixed"), constant().ale(0, 1)):
        assert effect.size and not effect.any()


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (["x9"], {}, "The inputs are 'x1', 'x2', 'x3'"),
        ([3], {}, "no input at position 3"),
        (["x1", 0], {}, "both are 'x1'"),
        ([0], {"num_bins": 0}, "num_bins must be at least 1"),
        ([0], {"num_draws": 0}, "num_draws must be at least 1"),
        ([0], {"output": "z"}, "The outputs are 'y1'"),
        ([0], {"output": 12}, "no output 12"),
    ],
)
def test_bad_arguments(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        curves()[0].ale(*inputs, **options)
