"""Maps between a standardised score and the working response, which the ridges fit.

A score is y, or one principal component of several outputs, after centring and scaling.
"""

from bppr_jax.model.responses.base import Response
from bppr_jax.model.responses.binary import Binary
from bppr_jax.model.responses.identity import Identity
from bppr_jax.model.responses.limited import Limited
from bppr_jax.model.responses.power import Power

__all__ = ["Binary", "Identity", "Limited", "Power", "Response"]
