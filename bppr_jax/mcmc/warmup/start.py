# ALIAS -> delete this module
from bppr_jax.mcmc.initialisation.start import INIT_STRATEGIES

__all__ = ["INIT_STRATEGIES"]
# ALIAS -> INIT_STRATEGIES is mcmc.initialisation.start.INIT_STRATEGIES
