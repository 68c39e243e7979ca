"""What the families of terms have in common, and how each describes and transfers a term."""

import numpy as np
import pytest

from bppr_jax.model.problem import CONTINUOUS, DUMMY
from bppr_jax.model.terms import (
    FAMILIES,
    FAMILY_OF_KIND,
    ColumnChange,
    ColumnLabel,
    Ridges,
    StoredTerm,
    Term,
)
from bppr_jax.model.terms.box import BOX, Box, Boxes, edge_locations

DESIGN = np.array([[-1.0, 0.5, 0, 1], [0.0, -0.5, 1, 1], [1.0, 1.5, 0, 0]])


def label(name, center=0.0, scale=1.0, is_dummy=False):
    def format_value(value):
        return f"{center + scale * value:g}"

    return ColumnLabel(name, is_dummy, name, center, scale, format_value)


LABELS = [label("depth", 10, 2), label("load"), *(label(n, is_dummy=True) for n in ("wet", "old"))]


def describe(kind, inputs, weights, knots=()):
    term = StoredTerm(kind, np.array(inputs), np.array(weights), np.array(knots))
    return FAMILY_OF_KIND[kind].describe(term, LABELS, DESIGN)


def test_no_two_families_share_a_name_a_code_or_a_kind():
    for attribute in ("name", "singular", "code"):
        assert len({getattr(family, attribute) for family in FAMILIES}) == len(FAMILIES)
    assert len(FAMILY_OF_KIND) == sum(len(family.kinds) for family in FAMILIES)


def test_a_ridge_is_described_in_the_original_units_and_starts_with_a_plus():
    formula, projection = describe(CONTINUOUS, [1, 0], [0.8, -0.6])
    assert formula == "0.3 depth - 0.8 load"
    np.testing.assert_allclose(projection, 0.3 * (10 + 2 * DESIGN[:, 0]) - 0.8 * DESIGN[:, 1])


def test_an_indicator_is_described_by_its_categories():
    formula, projection = describe(DUMMY, [3, 2], [1.0, 1.0])
    assert (formula, projection.tolist()) == ("wet or old", [1, 1, 0])


@pytest.mark.parametrize(
    ("inputs", "steepnesses", "locations", "formula", "inside"),
    [
        ([0], [9.0], [-0.5], "depth > 9", [0, 1, 1]),
        ([1, 2], [-9.0, -9.0], [1.0, 0.5], "load < 1 and not wet", [1, 0, 0]),
        ([3, 0, 0], [9.0, -9.0, 9.0], [0.5, 0.5, -0.5], "9 < depth < 11 and old", [0, 1, 0]),
    ],
)
def test_a_box_is_described_by_what_holds_inside_it(
    inputs, steepnesses, locations, formula, inside
):
    description = describe(BOX, inputs, steepnesses, [*locations, 0.0])
    assert (description.formula, description.projection.tolist()) == (formula, inside)


def grown_design():
    """Return the change in which ten rows are added, and the two columns swap and are rescaled."""
    x = np.random.default_rng(0).normal(size=(30, 2)) * np.r_[np.ones(20), np.full(10, 3)][:, None]
    return ColumnChange(np.array([1, 0]), np.array([2.0, 0.5]), x[:20], (x / [2, 0.5])[:, ::-1])


def two_input_term(direction):
    term = Term.empty((), 2)
    return term._replace(size=np.int32(2), inputs=np.arange(2), direction=np.array(direction))


def test_a_transferred_ridge_has_the_same_projections_up_to_a_factor():
    change, old = grown_design(), two_input_term([0.6, -0.8])
    new = Ridges.transfer(old, change)
    before = change.old_design @ old.direction
    after = change.new_design[:20, change.new_columns] @ new.direction
    assert np.ptp(after / before) < 1e-12 and np.linalg.norm(new.direction) == pytest.approx(1)


def test_a_transferred_box_holds_the_same_old_rows():
    def holds(term, design):
        cuts = Box.from_term(term).cuts
        locations = edge_locations(cuts, design.min(axis=0), design.max(axis=0))
        return np.all((design - locations) * cuts > 0, axis=1)

    change, old = grown_design(), two_input_term([0.3, -0.2])
    before = holds(old, change.old_design)
    after = holds(Boxes.transfer(old, change), change.new_design[:, change.new_columns])
    assert 0 < before.sum() < 20 and after[:20].tolist() == before.tolist()
