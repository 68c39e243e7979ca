"""Plots of a fit. One panel returns its Matplotlib axes, and several return their figure."""

from bppr_jax.plots.calibration import agreement, pairs
from bppr_jax.plots.checks import predicted, residuals, trace
from bppr_jax.plots.distribution import propagation
from bppr_jax.plots.effects import ale, ale_2d, ridges
from bppr_jax.plots.held_out import validation
from bppr_jax.plots.matching import not_ruled_out
from bppr_jax.plots.outputs import basis, curves
from bppr_jax.plots.scatters import active_subspace, noise
from bppr_jax.plots.sensitivity import shapley, sobol

__all__ = [
    "active_subspace",
    "agreement",
    "ale",
    "ale_2d",
    "basis",
    "curves",
    "noise",
    "not_ruled_out",
    "pairs",
    "predicted",
    "propagation",
    "residuals",
    "ridges",
    "shapley",
    "sobol",
    "trace",
    "validation",
]
