# ALIAS -> delete this module
from bppr_jax.storage.chains import count_draws
from bppr_jax.storage.chains import pack_chains as pack_lanes
from bppr_jax.storage.chains import unpack_chains as unpack_lanes

__all__ = ["count_draws", "pack_lanes", "unpack_lanes"]
# ALIAS -> count_draws is storage.chains.count_draws
# ALIAS -> pack_lanes is storage.chains.pack_chains
# ALIAS -> unpack_lanes is storage.chains.unpack_chains
