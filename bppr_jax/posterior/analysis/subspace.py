"""The active subspace (Constantine, 2015): the directions along which f changes most.

The *domain* is the inputs' assumed distribution, and a *point* of the unit cube holds each input's
cumulative probability under it. *Loadings* take the fitted principal components to the outputs. A
*link* is a power or log that is applied to several outputs before their components are found.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.data.arguments import whole_number
from bppr_jax.posterior import predict
from bppr_jax.posterior.analysis import subsets
from bppr_jax.posterior.analysis.domain import Domain
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE

if TYPE_CHECKING:
    import xarray as xr

# A box is a term of f that is constant on a region and zero outside. Its edges are blurred to this
# width, in sds of the input. A sample of gradients would either miss a sharp edge, or be dominated
# by the few points that hit it.
EDGE_WIDTH = 0.3


def active_subspace(
    posterior: Posterior,
    bounds: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    """Return the eigendecomposition of E[∇f ∇f′], as `Fit.active_subspace` describes it."""
    import xarray as xr

    domain = Domain.of(posterior.inputs, bounds).bounded()
    if not (num_inputs := len(domain.numeric)):
        raise ValueError("An active subspace needs a numeric input, and this fit has none.")
    thinned, coords = subsets.thin(posterior, num_draws)
    thinned = replace(thinned, function=thinned.function.blurred(EDGE_WIDTH))
    points = domain.sample(whole_number("num_points", num_points, 2), rng)
    domain.check_reach(posterior)
    matrices = _mean_outer_products(thinned, domain, points)

    # `eigh` sorts in ascending order, so its results are reversed.
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    pooled = np.linalg.eigh(matrices.mean(axis=0)).eigenvectors[:, ::-1]
    largest_entries = pooled[np.abs(pooled).argmax(axis=0), np.arange(num_inputs)]
    pooled = pooled * np.sign(largest_entries)
    # The squared cosines between the first k vectors of two bases sum to k if their spans agree.
    squared_cosines = (pooled.T @ eigenvectors[..., ::-1]) ** 2
    overlaps = np.cumsum(np.cumsum(squared_cosines, axis=1), axis=2)
    alignment = np.sqrt(np.diagonal(overlaps, axis1=1, axis2=2) / np.arange(1, num_inputs + 1))
    dims, names = (
        ("chain", "draw", "direction"),
        [posterior.inputs.names[i] for i in domain.numeric],
    )
    variables = {
        "eigenvalues": (dims, thinned.by_chain(np.maximum(eigenvalues[:, ::-1], 0))),
        "eigenvectors": (("feature", "direction"), pooled),
        "alignment": (dims, thinned.by_chain(np.minimum(alignment, 1))),
    }
    coords |= {"feature": names, "direction": np.arange(num_inputs)}
    return xr.Dataset(variables, coords, {"assumed": str(domain)})


def _mean_outer_products(posterior: Posterior, domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return the mean of ∇f ∇f′ over the points, summed over the outputs: (draw, input, input)."""
    loadings, link = posterior.response.loadings / posterior.output_scale, posterior.response.link
    if not link:
        # Only the loadings times their transpose matter, so a small square factor will do.
        loadings = np.linalg.qr(loadings.T, "r").T
    num_draws, num_inputs = posterior.total_draws, len(domain.numeric)
    matrices = np.zeros((num_draws, num_inputs, num_inputs))
    block_size = max(BLOCK_SIZE // (2 * num_inputs * loadings.shape[1] * num_draws), 1)
    for start in range(0, len(points), block_size):
        block = points[start : start + block_size]
        slopes = domain.gradients(posterior, block) @ loadings
        if link:
            working = predict.to_outputs(posterior, posterior.function.draws(domain.codes(block)))
            slopes *= link.slope(working, predict.link_sd(posterior)[:, None])[:, :, None]
        slopes = slopes.swapaxes(1, 2).reshape(num_draws, num_inputs, -1)
        matrices += slopes @ slopes.swapaxes(1, 2) / len(points)
    return matrices
