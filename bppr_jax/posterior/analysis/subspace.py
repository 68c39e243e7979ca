"""The active subspace (Constantine, 2015): the directions along which f changes most."""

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

# A sample of points would either miss a sharp edge of a box, or be ruled by the few that hit it.
EDGE_WIDTH = 0.3


def active_subspace(
    posterior: Posterior,
    bounds: Any,
    num_points: int,
    num_draws: int | None,
    rng: np.random.Generator,
) -> "xr.Dataset":
    import xarray as xr

    domain = Domain.of(posterior.inputs, bounds).bounded()
    if not (size := len(domain.numeric)):
        raise ValueError("An active subspace needs a numeric input, and this fit has none.")
    thinned, coords = subsets.thin(posterior, num_draws)
    thinned = replace(thinned, function=thinned.function.blurred(EDGE_WIDTH))
    points = domain.sample(whole_number("num_points", num_points, 2), rng)
    domain.check_reach(posterior)
    mixing, link = posterior.response.loadings / posterior.output_scale, posterior.response.link
    if not link:
        # The slopes of these sums of components have the same squares as those of all the outputs.
        mixing = np.linalg.qr(mixing.T, "r").T
    matrices = np.zeros((thinned.total_draws, size, size))
    height = max(BLOCK_SIZE // (2 * size * mixing.shape[1] * thinned.total_draws), 1)
    for start in range(0, len(points), height):
        some = points[start : start + height]
        slopes = domain.gradients(thinned, some) @ mixing
        if link:
            working = predict.to_outputs(thinned, thinned.function.draws(domain.codes(some)))
            slopes *= link.slope(working, predict.link_sd(thinned)[:, None])[:, :, None]
        slopes = slopes.swapaxes(1, 2).reshape(len(slopes), size, -1)
        matrices += slopes @ slopes.swapaxes(1, 2) / len(points)

    values, vectors = np.linalg.eigh(matrices)
    pooled = np.linalg.eigh(matrices.mean(axis=0)).eigenvectors[:, ::-1]
    pooled = pooled * np.sign(pooled[np.abs(pooled).argmax(axis=0), np.arange(size)])
    overlaps = np.cumsum(np.cumsum((pooled.T @ vectors[..., ::-1]) ** 2, axis=1), axis=2)
    alignment = np.sqrt(np.diagonal(overlaps, axis1=1, axis2=2) / np.arange(1, size + 1))
    dims, names = (
        ("chain", "draw", "direction"),
        [posterior.inputs.names[i] for i in domain.numeric],
    )
    variables = {
        "eigenvalues": (dims, thinned.by_chain(np.maximum(values[:, ::-1], 0))),
        "eigenvectors": (("feature", "direction"), pooled),
        "alignment": (dims, thinned.by_chain(np.minimum(alignment, 1))),
    }
    coords |= {"feature": names, "direction": np.arange(size)}
    return xr.Dataset(variables, coords, {"assumed": str(domain)})
