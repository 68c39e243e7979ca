"""The inputs as the user describes them: a distribution for each, whatever runs have been made."""

from bppr_jax.data.space.joint import JointDistribution
from bppr_jax.data.space.marginals import Distribution, Levels, Marginal, Uniform, Whole
from bppr_jax.data.space.space import Space

__all__ = ["Distribution", "JointDistribution", "Levels", "Marginal", "Space", "Uniform", "Whole"]
