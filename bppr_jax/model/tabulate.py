# ALIAS -> delete this module
from bppr_jax.model.padding import shuffled_order as row_order

__all__ = ["row_order"]
# ALIAS -> row_order is model.padding.shuffled_order
