"""The terms whose sum is f, and the registry of their families.

A family is one sort of term: ridge functions, or boxes, which are constant inside and zero outside.
"""

from bppr_jax.model.terms.base import (
    ColumnChange,
    ColumnLabel,
    StoredTerm,
    StoredTerms,
    Term,
    TermFamily,
)
from bppr_jax.model.terms.box import Boxes
from bppr_jax.model.terms.ridge import Ridges

# Every model has ridges. It has terms of another family if its schedule has moves for them.
OPTIONAL_FAMILIES: tuple[type[TermFamily], ...] = (Boxes,)
FAMILIES: tuple[type[TermFamily], ...] = (Ridges, *OPTIONAL_FAMILIES)
# The family that owns each code in `Draw.kind`.
FAMILY_OF_KIND = {kind: family for family in FAMILIES for kind in family.kinds}

__all__ = [
    "FAMILIES",
    "FAMILY_OF_KIND",
    "OPTIONAL_FAMILIES",
    "ColumnChange",
    "ColumnLabel",
    "Ridges",
    "StoredTerm",
    "StoredTerms",
    "Term",
    "TermFamily",
]
