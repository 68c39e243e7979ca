"""Bayesian Projection Pursuit Regression on JAX."""

from bppr_jax._version import __version__
from bppr_jax.api import design, fit, fit_batch, load
from bppr_jax.data import DataError
from bppr_jax.data.space import Space
from bppr_jax.model.prior import Prior
from bppr_jax.posterior.calibration.observations import Observations
from bppr_jax.posterior.convergence.advice import ConvergenceWarning
from bppr_jax.posterior.convergence.diagnosis import Diagnosis
from bppr_jax.result import Fit
from bppr_jax.result.batch import FitBatch
from bppr_jax.run.host.caching import use_compilation_cache

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Diagnosis",
    "Fit",
    "FitBatch",
    "Observations",
    "Prior",
    "Space",
    "__version__",
    "design",
    "fit",
    "fit_batch",
    "load",
    "use_compilation_cache",
]
