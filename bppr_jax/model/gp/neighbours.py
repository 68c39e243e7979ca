# ALIAS -> delete this module
from bppr_jax.model.gp.vecchia import nearest

__all__ = ["nearest"]
# ALIAS -> nearest is model.gp.vecchia.nearest
