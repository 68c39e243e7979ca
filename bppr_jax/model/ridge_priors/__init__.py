"""The priors on the terms' coefficients, each with its own rule for a ridge's knots."""

from bppr_jax.model.ridge_priors.base import RidgePrior
from bppr_jax.model.ridge_priors.shrinkage import Shrinkage
from bppr_jax.model.ridge_priors.zellner_siow import ZellnerSiow

__all__ = ["RidgePrior", "Shrinkage", "ZellnerSiow"]
