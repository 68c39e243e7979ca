"""Priors on the ridges' coefficients, with the knots that go with each."""

from bppr_jax.model.ridge_priors.base import RidgePrior
from bppr_jax.model.ridge_priors.shrinkage import Shrinkage
from bppr_jax.model.ridge_priors.zellner_siow import ZellnerSiow

__all__ = ["RidgePrior", "Shrinkage", "ZellnerSiow"]
