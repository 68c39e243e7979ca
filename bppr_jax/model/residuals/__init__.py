"""Covariances of what the ridges leave."""

from bppr_jax.model.residuals.base import Latent, Residual
from bppr_jax.model.residuals.white import White

__all__ = ["Latent", "Residual", "White"]
