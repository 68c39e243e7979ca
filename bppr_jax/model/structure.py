"""The form of a model: the choices that are fixed when its sampler is compiled.

The terms of f are ridge functions and perhaps boxes, and each of those two sorts is a family. The
ridge prior is the prior on their coefficients. The residual is the model of what they leave: noise,
and perhaps a Gaussian process.
"""

from typing import NamedTuple

from bppr_jax.model.residual import Residual
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.terms import Ridges, TermFamily


class Structure(NamedTuple):
    """The parts of a model and its array sizes. Its data and its prior are a `Problem`."""

    ridge_prior: RidgePrior
    residual: Residual
    num_basis: int  # K, the columns that each term has room for
    input_slots: int  # the inputs that each term has room for; at least the prior's max_inputs
    families: tuple[TermFamily, ...] = (Ridges(),)  # of the terms of f; ridges come first
