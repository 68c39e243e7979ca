"""The choices that shape a compiled program; all else is an argument of it."""

from typing import NamedTuple

from bppr_jax.model.boxes import Boxes
from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior


class Structure(NamedTuple):
    ridge_prior: RidgePrior
    residual: Residual
    num_basis: int  # K
    input_slots: int  # at least A, the most inputs that a ridge may hold
    boxes: Boxes | None = None
