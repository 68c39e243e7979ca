"""Runs that most reduce the variance of f over the domain, each given those before it."""

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior

# Only so many components count, the largest, and only so many candidates, of which half are the
# most uncertain.
MAX_COMPONENTS, MAX_CANDIDATES = 8, 2048
# No run is taken to remove the last of the variance, which a sample of draws cannot resolve.
NUGGET = 1e-3
# Only so many failed or pending runs count, the latest.
MAX_MADE = 512


def explore(
    posterior: Posterior,
    pool: np.ndarray,
    reference: np.ndarray,
    count: int,
    sizes: np.ndarray,
    others: np.ndarray,
    in_sds: bool = False,
) -> np.ndarray:
    """Return the positions in the pool of `count` runs, chosen greedily.

    `sizes` say how much each component's variance counts.

    The draws are taken as normal, so a run's effect does not depend on its result. The `others`,
    failed or pending, count as made, which turns the choice away from their surroundings. With
    `in_sds` it is the sd over the reference that is reduced, and not the variance.
    """
    leading = np.argsort(-sizes, kind="stable")[:MAX_COMPONENTS]
    short = _shortlist(posterior, pool, max(MAX_CANDIDATES, count), sizes)
    others = others[-MAX_MADE:]
    made = len(others)
    codes, size = np.vstack([others, pool[short], reference]), made + len(short)
    deviations, noise = _deviations(posterior, codes, leading)
    noise = noise[:, :size]
    # (component, candidate, candidate or reference point)
    covariance = deviations[:, :, :size].swapaxes(1, 2) @ deviations + 1e-30
    covariance *= _taper(posterior, codes)[:size]
    prior_variance = np.diagonal(covariance, axis1=1, axis2=2)
    noise = noise * posterior.response.component_sd.any() + NUGGET * prior_variance
    against, variance = np.ascontiguousarray(covariance[:, :, size:]), prior_variance.copy()
    if in_sds:
        against /= (np.sum(deviations[:, None, :, size:] ** 2, axis=2) + 1e-30) ** 0.25
    factors, chosen = np.zeros((len(leading), made + count, size)), np.zeros(made + count, int)
    for turn in range(made + count):
        gains = np.einsum("cij,cij->ci", against, against) / (variance + noise)
        gain = np.maximum(sizes[leading], 1e-30) @ gains
        gain[chosen[:turn]] = -np.inf
        best = chosen[turn] = turn if turn < made else np.argmax(gain)
        sd = np.sqrt(variance[:, best] + noise[:, best])[:, None]
        earlier = np.einsum("ct,cti->ci", factors[:, :turn, best], factors[:, :turn])
        factor = factors[:, turn] = (covariance[:, best, :size] - earlier) / sd
        against -= factor[:, :, None] * (against[:, best] / sd)[:, None]
        variance = np.maximum(variance - factor**2, 0)
    return short[chosen[made:] - made]


def _shortlist(posterior: Posterior, pool: np.ndarray, most: int, sizes: np.ndarray) -> np.ndarray:
    if len(pool) <= most:
        return np.arange(len(pool))
    blocks = posterior.function.blocks(pool)
    order = np.argsort(-np.concatenate([block.var(axis=0) @ sizes for _, block in blocks]))
    rest = np.linspace(most // 2, len(pool) - 1, most - most // 2).astype(int)
    return order[np.r_[: most // 2, rest]]


def _deviations(
    posterior: Posterior, codes: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a square root (component, draws, point) of the scores' covariance, and the noise."""
    roots, noise, transform = [], [], posterior.transform
    for rows, working in posterior.function.working().blocks(codes):
        sd = predict.working_sd(posterior, codes, rows)
        scores = transform.expected(working, sd)[..., components]
        roots.append((scores - scores.mean(axis=0)) / np.sqrt(len(scores)))
        noise.append(transform.variance(working, sd).mean(axis=0)[:, components])
    return np.ascontiguousarray(np.hstack(roots).transpose(2, 0, 1)), np.vstack(noise).T


def _taper(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """A broad kernel, which damps chance correlations among distant points and adds rank."""
    design = posterior.inputs.design(codes)
    design = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-12)
    lengths = np.sum(design**2, axis=1)
    distances = lengths[:, None] + lengths - 2 * design @ design.T
    return np.exp(-distances / (4 * max(design.shape[1], 1)))
