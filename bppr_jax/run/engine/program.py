# ALIAS -> delete this module
import sys

from bppr_jax.run.engine import compiled

sys.modules[__name__] = compiled  # ALIAS -> run.engine.compiled
