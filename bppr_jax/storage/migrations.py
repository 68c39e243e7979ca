# ALIAS -> delete this module
from bppr_jax.storage.legacy.migrations import FORMER_ARRAYS as FORMER
from bppr_jax.storage.legacy.migrations import migrate

__all__ = ["FORMER", "migrate"]
# ALIAS -> migrate is storage.legacy.migrations.migrate
# ALIAS -> FORMER is storage.legacy.migrations.FORMER_ARRAYS
