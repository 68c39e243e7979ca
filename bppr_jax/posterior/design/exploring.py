"""Runs that most reduce the variance of f over the domain, each given those before it."""

import numpy as np

from bppr_jax.posterior import condensing, predict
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
    posterior = condensing.quick_draws(posterior)
    leading = np.argsort(-sizes, kind="stable")[:MAX_COMPONENTS]
    short = _shortlist(posterior, pool, max(MAX_CANDIDATES, count), sizes)
    others = others[-MAX_MADE:]
    made = len(others)
    codes, size = np.vstack([others, pool[short], reference]), made + len(short)
    deviations, noise = _deviations(posterior, codes, leading)
    noise = noise[:, :size]
    places = _taper_coordinates(posterior, codes)

    def covariance(first: slice, second: slice) -> np.ndarray:
        """Return that of the scores at two ranges of the points, (component, first, second)."""
        products = deviations[:, :, first].swapaxes(1, 2) @ deviations[:, :, second] + 1e-30
        products *= _taper(places[first], places[second])
        return products

    candidates = slice(size)
    variance = np.sum(deviations[:, :, candidates] ** 2, axis=1) + 1e-30
    noise = noise * posterior.response.component_sd.any() + NUGGET * variance
    # The covariance of each candidate with each reference point, given the runs so far.
    against = covariance(candidates, slice(size, None))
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
        factor = factors[:, turn] = (
            covariance(slice(best, best + 1), candidates)[:, 0] - earlier
        ) / sd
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


def _taper_coordinates(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """Return the points in units of the taper's length scale."""
    design = posterior.inputs.design(codes)
    standardised = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-12)
    return standardised / np.sqrt(4 * max(design.shape[1], 1))


def _taper(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a broad Gaussian kernel, which damps chance correlations among distant points.

    It also adds to the rank of a covariance that comes from a few hundred draws.
    """
    exponents = 2 * first @ second.T
    exponents -= np.sum(first**2, axis=1)[:, None]
    exponents -= np.sum(second**2, axis=1)
    # A taper needs few digits, and single precision is much quicker.
    return np.exp(exponents, dtype=np.float32)
