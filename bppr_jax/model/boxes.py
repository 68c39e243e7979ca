# ALIAS -> delete this module
from bppr_jax.model.terms.box import MAX_EDGES, cuts_at
from bppr_jax.model.terms.box import edge_locations as places
from bppr_jax.model.terms.box import soft_membership as inside

__all__ = ["MAX_EDGES", "cuts_at", "inside", "places"]
# ALIAS -> MAX_EDGES is model.terms.box.MAX_EDGES
# ALIAS -> inside is model.terms.box.soft_membership
# ALIAS -> places is model.terms.box.edge_locations
# ALIAS -> cuts_at is model.terms.box.cuts_at
