"""Covariances of what the ridges leave."""

from bppr_jax.model.residuals.background import Background
from bppr_jax.model.residuals.base import Latent, Residual, Ridges
from bppr_jax.model.residuals.white import White

__all__ = ["Background", "Latent", "Residual", "Ridges", "White"]
