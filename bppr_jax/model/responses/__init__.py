"""Maps between a standardised score and the working response, which the ridges fit."""

from bppr_jax.model.responses.base import Response
from bppr_jax.model.responses.identity import Identity

__all__ = ["Identity", "Response"]
