"""BoTorch's Gaussian processes, at their defaults, on inputs scaled to the unit cube."""

from typing import Any

import numpy as np

from benchmarks.harness.scoring import Draws, Gaussian
from benchmarks.peers import quiet
from benchmarks.problems import Split

NUM_DRAWS = 400
# Test rows are predicted so many at a time, since BoTorch forms their joint covariance.
BLOCK_ROWS = 256


def single_task_gp(split: Split, seed: int) -> Gaussian:
    """`SingleTaskGP`. It predicts f where the split knows f, and otherwise a new observation."""
    mean, variance = _moments(_fitted("SingleTaskGP", *_tensors(split)[:2], seed), split)
    return Gaussian(mean, np.sqrt(variance))


def saas_ensemble(split: Split, seed: int) -> Draws:
    """`EnsembleMapSaasSingleTaskGP`, whose prediction is an equal mixture of its members'."""
    model = _fitted("EnsembleMapSaasSingleTaskGP", *_tensors(split)[:2], seed)
    means, variances = _moments(model, split)
    members = np.arange(NUM_DRAWS) % len(means)
    normals = np.random.default_rng(seed).standard_normal((NUM_DRAWS, means.shape[1]))
    return Draws(means.mean(axis=0), means[members] + np.sqrt(variances[members]) * normals)


def batched_means(splits: list[Split]) -> tuple[np.ndarray, str]:
    """Fit data sets of one size together. Return their test means, and the device."""
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    X, y, X_test = (
        torch.stack(parts).to(device) for parts in zip(*map(_tensors, splits), strict=True)
    )
    model = _fitted("SingleTaskGP", X, y, seed=0)
    with torch.no_grad():
        means = [model.posterior(block).mean[..., 0] for block in X_test.split(BLOCK_ROWS, dim=1)]
    return torch.cat(means, dim=1).cpu().numpy(), device


def _tensors(split: Split) -> tuple[Any, Any, Any]:
    import torch

    lower, span = split.X.min(axis=0), np.ptp(split.X, axis=0)
    arrays = (split.X - lower) / span, split.y[:, None], (split.X_test - lower) / span
    return tuple(map(torch.tensor, arrays))


def _fitted(name: str, X: Any, y: Any, seed: int) -> Any:
    import torch
    from botorch import models
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import map_saas
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    with quiet():
        model = getattr(models if name == "SingleTaskGP" else map_saas, name)(X, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _moments(model: Any, split: Split) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the variances at the test rows, which run along the last axis."""
    import torch

    with torch.no_grad(), quiet():
        posteriors = [
            model.posterior(block, observation_noise=split.f_test is None)
            for block in _tensors(split)[2].split(BLOCK_ROWS)
        ]
        means = torch.cat([posterior.mean[..., 0] for posterior in posteriors], dim=-1)
        variances = torch.cat([posterior.variance[..., 0] for posterior in posteriors], dim=-1)
    return means.numpy(), variances.numpy()
