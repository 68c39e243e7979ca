"""The numbers that describe each draw's Gaussian process, for diagnostics and for ArviZ.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. A *column* of the design is a standardised input or a dummy.
"""

import numpy as np

from bppr_jax.model.gp.kernel import covariance_components
from bppr_jax.model.padding import pad_axis
from bppr_jax.posterior.draws import Posterior

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def gp_variables(posterior: Posterior) -> Variables:
    """Return the inverse length scales and the variance of the GP, unless no draw has one.

    A column's inverse length scale includes the projections' part, and is zero if the GP ignores
    it. The variance is that across the design, in the squared units of y or of the component.
    """
    function = posterior.function
    if not any(function.gps):
        return {}
    scales, variances = [], []
    for component, unit in enumerate(posterior.units):
        kernels = function.kernels(component)
        scales.append(pad_axis(kernels.relevances[:, : function.width], 1, function.width))
        # Two rows of a standardised design typically differ by √2 in each column.
        squared_distances = 2 * np.sum(scales[-1] ** 2, axis=1)
        covariances = covariance_components(
            squared_distances, kernels.roughness, kernels.variances.T, np
        )
        across_design = kernels.variances.sum(axis=1) - sum(covariances)
        with np.errstate(over="ignore"):
            variances.append(across_design * (function.sigma[:, component] * unit) ** 2)
    dims = "chain", "draw", "component"
    return {
        "inverse_length_scale": ((*dims, "column"), posterior.by_chain(np.stack(scales, axis=1))),
        "gp_variance": (dims, posterior.by_chain(np.stack(variances, axis=1))),
    }


def samples_kernel(posterior: Posterior) -> bool:
    """Return whether the kernel varies within the chains, as it does unless it was optimised."""
    return any(gp is not None and gp.process.hyperprior for gp in posterior.function.gps)


def column_names(posterior: Posterior) -> list[str]:
    """Return the names of the design's columns."""
    return [column.name for column in posterior.inputs.terms]
