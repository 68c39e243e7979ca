"""Kinds of noise."""

from bppr_jax.model.noise.base import Fitted, Law, Named, Noise, Sampled, White
from bppr_jax.model.noise.heteroscedastic import Heteroscedastic
from bppr_jax.model.noise.latent import Censored, Latent
from bppr_jax.model.noise.probit import Probit
from bppr_jax.model.noise.student import Student

__all__ = [
    "Censored",
    "Fitted",
    "Heteroscedastic",
    "Latent",
    "Law",
    "Named",
    "Noise",
    "Probit",
    "Sampled",
    "Student",
    "White",
]
