import re
from dataclasses import replace

import numpy as np
import pytest

from bppr_jax.posterior.analysis import ridges, structure
from tests.posterior.analysed import COST, SIZE, constant, curves, mixed


def test_the_inert_input_is_left_out_and_the_one_interaction_found(friedman_fit):
    inclusion = friedman_fit.inclusion()
    assert inclusion[:5].min() > 0.99 and inclusion.sel(feature="x6") < 0.35
    pairs = friedman_fit.interactions().values
    np.testing.assert_array_equal(pairs, pairs.T)
    assert pairs[0, 1] > 0.99 and np.sum(pairs > 0.5) == 2


def test_without_a_threshold_the_probabilities_count_the_ridge_tables():
    fit = mixed()[0]
    together = np.zeros((fit.num_chains, fit.num_draws, 5, 5), bool)
    for chain, draw in np.ndindex(together.shape[:2]):
        for names in fit.ridges(chain, draw)["inputs"]:
            held = np.isin(fit.input_names, names)
            together[chain, draw] |= np.outer(held, held)
    shares = together.mean(axis=(0, 1))
    np.testing.assert_allclose(fit.inclusion(threshold=0), np.diag(shares))
    np.testing.assert_allclose(fit.interactions(threshold=0), shares * (1 - np.eye(5)))


def test_the_threshold_is_a_sum_of_squares_of_changed_predictions():
    fit, X, _ = mixed()
    sizes = {SIZE: X[SIZE].mean()}
    colours = {"colour": min(X["colour"])}
    f, no_size, no_colour, neither = (
        fit.predict_draws(X.assign(**held)) for held in ({}, sizes, colours, sizes | colours)
    )
    changes = {
        lambda t: fit.inclusion(threshold=t)[1]: f - no_size,
        lambda t: fit.inclusion(threshold=t)[2]: f - no_colour,
        lambda t: fit.interactions(threshold=t)[1, 2]: f - no_size - no_colour + neither,
    }
    for probability, change in changes.items():
        squares = len(X) * change.var(axis=-1) / fit._posterior.sigma[..., 0] ** 2
        for threshold in np.quantile(squares, [0.25, 0.5, 0.75]):
            assert probability(threshold) == np.mean(squares > threshold)


def test_a_sample_of_rows_stands_for_all_and_holds_the_rare_level():
    posterior = mixed()[0]._posterior
    codes = np.repeat(posterior.codes[posterior.codes[:, 2] < 2], 500, axis=0)
    codes[-1, 2] = 2
    design, weights = structure._weighted_rows(replace(posterior, codes=codes), structure.MAX_ROWS)
    assert len(design) == structure.MAX_ROWS
    assert weights.sum() == pytest.approx(len(codes))
    assert weights @ design[:, 3] == 1


def test_an_input_counts_if_any_component_uses_it():
    inclusion = curves()[0].inclusion()
    assert inclusion[:2].min() == 1 and inclusion[2] < 0.5


def test_the_ridges_add_up_to_the_draw():
    fit, X, _ = mixed()
    f, table = fit.predict_draws(X)[1, 3], fit.ridges(1, 3)
    views = ridges.views(fit._posterior, 1, 3, 0)
    np.testing.assert_allclose(sum(view.values for view in views), f - f.mean(), atol=1e-9)
    assert len(table) == fit._posterior.num_ridges[1, 3, 0]
    np.testing.assert_allclose(table["sd"], sorted((v.values.std() for v in views), reverse=True))


def test_formulas_give_the_projections_in_the_users_units():
    fit, X, _ = mixed()
    terms = {name: X[name].to_numpy() for name in (COST, SIZE)}
    for name in ("colour", "draw"):
        terms |= {f"{name}={level}": (X[name] == level).to_numpy() for level in X[name]}
    views = [view for draw in range(20) for view in ridges.views(fit._posterior, 0, draw, 0)]
    assert {"indicator", "spline"} <= {view.kind for view in views}
    for view in views:
        if view.kind == "indicator":
            parts = [np.any([terms[term] for term in view.formula.split(" or ")], axis=0)]
        else:
            pairs = (
                t.split(" ", 1) for t in re.split(r" \+ ", view.formula.replace(" - ", " + -"))
            )
            parts = [float(slope) * terms[term.strip("[]")] for slope, term in pairs]
        error = np.abs(sum(parts) - view.projection)
        assert np.all(error <= 0.005 * np.sum(np.abs(parts), axis=0) + 1e-12)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("inclusion", {"threshold": -1}, "not negative"),
        ("inclusion", {"threshold": np.nan}, "must be finite"),
        ("interactions", {"threshold": "high"}, "must be a number"),
        ("ridges", {"chain": 2}, "no chain 2"),
        ("ridges", {"draw": 0.5}, "draw must be a position"),
        ("ridges", {"component": 1}, "no component 1"),
    ],
)
def test_bad_arguments(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(mixed()[0], method)(**options)


def test_a_constant_response_has_no_active_input():
    fit = constant()
    assert not fit.inclusion().any() and not fit.interactions().any()
    assert list(fit.ridges().columns) == ["kind", "inputs", "formula", "sd"]
