"""Laws of what the ridges leave."""

from bppr_jax.model.residuals.background import Background
from bppr_jax.model.residuals.base import Fitted, Latent, Residual, Ridges
from bppr_jax.model.residuals.heteroscedastic import Heteroscedastic
from bppr_jax.model.residuals.probit import Probit
from bppr_jax.model.residuals.scaled import Scaled
from bppr_jax.model.residuals.scaled_background import ScaledBackground
from bppr_jax.model.residuals.student import Student
from bppr_jax.model.residuals.white import White

__all__ = [
    "Background",
    "Fitted",
    "Heteroscedastic",
    "Latent",
    "Probit",
    "Residual",
    "Ridges",
    "Scaled",
    "ScaledBackground",
    "Student",
    "White",
]
