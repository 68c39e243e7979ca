"""The kinds of noise, and their registry."""

from bppr_jax.model.noise.base import (
    ColumnTransfer,
    CurrentFit,
    NamedArrays,
    Noise,
    NoiseDistribution,
    RowGuesses,
    White,
)
from bppr_jax.model.noise.heteroscedastic import Heteroscedastic
from bppr_jax.model.noise.latent import Censored
from bppr_jax.model.noise.probit import Probit
from bppr_jax.model.noise.student import Student

# The option `likelihood` and the arrays of a saved file are both derived from this list.
NOISES: tuple[type[Noise], ...] = (White, Student, Heteroscedastic, Probit, Censored)


__all__ = [
    "NOISES",
    "Censored",
    "ColumnTransfer",
    "CurrentFit",
    "NamedArrays",
    "Noise",
    "NoiseDistribution",
    "RowGuesses",
    "White",
]
