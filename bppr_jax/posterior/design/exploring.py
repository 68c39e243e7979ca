"""Runs that most reduce the variance of f over the domain, each given those before it.

A *run* is one evaluation of the simulator, and so one row of data. The *domain* is the region of
inputs that matters, and the reference points are a sample from it. *Codes* are rows of inputs, with
numbers as they are and categories as level indices. y is fitted as *components* (y itself, or the
principal components of several outputs), whose standardised values are *scores*.
"""

import numpy as np

from bppr_jax.posterior import condensing, predict
from bppr_jax.posterior.draws import Posterior

# Only this many components are considered, the largest.
MAX_COMPONENTS = 8
# A larger pool is cut down to this many candidates.
MAX_CANDIDATES = 2048
# Every run is given noise of at least this share of the variance of f, since a sample of draws
# cannot resolve less.
NUGGET = 1e-3
# Only this many failed or pending runs are considered, the latest.
MAX_ATTEMPTED = 512


def explore(
    posterior: Posterior,
    pool: np.ndarray,
    reference: np.ndarray,
    count: int,
    component_weights: np.ndarray,
    attempted: np.ndarray,
    reduce_sd: bool = False,
) -> np.ndarray:
    """Return the positions in the pool of `count` runs, chosen greedily.

    The posterior of f is taken to be normal, so the variance that a run removes does not depend on
    its result. Each choice is then one step of a pivoted Cholesky factorisation.

    Args:
        pool: The codes of the candidates.
        reference: The codes of the points over which the variance is summed.
        component_weights: How much each component's variance counts.
        attempted: The codes of failed or pending runs. They are conditioned on first, which turns
            the choice away from their surroundings.
        reduce_sd: Reduce the summed sd, to first order, instead of the summed variance.
    """
    posterior = condensing.quick_draws(posterior)
    leading = np.argsort(-component_weights, kind="stable")[:MAX_COMPONENTS]
    shortlist = _shortlist(posterior, pool, max(MAX_CANDIDATES, count), component_weights)
    attempted = attempted[-MAX_ATTEMPTED:]
    num_attempted = len(attempted)
    num_runs = num_attempted + len(shortlist)
    codes = np.vstack([attempted, pool[shortlist], reference])
    runs, references = slice(num_runs), slice(num_runs, None)
    deviations, noise_variance = _deviations(posterior, codes, leading)
    coordinates = _taper_coordinates(posterior, codes)

    def covariance(first: slice, second: slice) -> np.ndarray:
        """Return the scores' covariance (component, first, second) between two ranges of codes."""
        products = deviations[:, :, first].swapaxes(1, 2) @ deviations[:, :, second] + 1e-30
        products *= _taper(coordinates[first], coordinates[second])
        return products

    # The loop keeps `variance` and `cross_covariance` conditional on the runs chosen so far.
    variance = np.sum(deviations[:, :, runs] ** 2, axis=1) + 1e-30
    cross_covariance = covariance(runs, references)
    if reduce_sd:
        # A small fall in a variance lowers the sd in proportion to that fall over the sd.
        reference_variance = np.sum(deviations[:, None, :, references] ** 2, axis=2) + 1e-30
        cross_covariance /= reference_variance**0.25
    y_varies = posterior.response.component_sd.any()
    noise_variance = (noise_variance[:, runs] if y_varies else 0.0) + NUGGET * variance

    num_steps = num_attempted + count
    cholesky = np.zeros((len(leading), num_steps, num_runs))
    chosen = np.zeros(num_steps, int)
    for step in range(num_steps):
        if step < num_attempted:
            best = step
        else:
            squares = np.einsum("cij,cij->ci", cross_covariance, cross_covariance)
            reductions = squares / (variance + noise_variance)
            gain = np.maximum(component_weights[leading], 1e-30) @ reductions
            gain[chosen[:step]] = -np.inf
            best = int(np.argmax(gain))
        chosen[step] = best

        sd = np.sqrt(variance[:, best] + noise_variance[:, best])[:, None]
        explained = np.einsum("ct,cti->ci", cholesky[:, :step, best], cholesky[:, :step])
        column = (covariance(slice(best, best + 1), runs)[:, 0] - explained) / sd
        cholesky[:, step] = column
        cross_covariance -= column[:, :, None] * (cross_covariance[:, best] / sd)[:, None]
        variance = np.maximum(variance - column**2, 0)
    return shortlist[chosen[num_attempted:] - num_attempted]


def _shortlist(
    posterior: Posterior, pool: np.ndarray, count: int, component_weights: np.ndarray
) -> np.ndarray:
    """Return `count` positions in the pool: half the most uncertain, half spread over the rest."""
    if len(pool) <= count:
        return np.arange(len(pool))
    blocks = posterior.function.blocks(pool)
    variances = np.concatenate([block.var(axis=0) @ component_weights for _, block in blocks])
    num_top = count // 2
    spread_ranks = np.linspace(num_top, len(pool) - 1, count - num_top).astype(int)
    return np.argsort(-variances)[np.concatenate([np.arange(num_top), spread_ranks])]


def _deviations(
    posterior: Posterior, codes: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores' deviations (component, draw, point), and the noise variance.

    The deviations are centred and scaled, so that their inner products over the draws are
    covariances. The noise variance is (component, point).
    """
    deviations, noise_variances, transform = [], [], posterior.transform
    for rows, working in posterior.function.working().blocks(codes):
        sd = predict.working_sd(posterior, codes, rows)
        scores = transform.expected(working, sd)[..., components]
        deviations.append((scores - scores.mean(axis=0)) / np.sqrt(len(scores)))
        noise_variances.append(transform.variance(working, sd).mean(axis=0)[:, components])
    return np.ascontiguousarray(np.hstack(deviations).transpose(2, 0, 1)), np.vstack(
        noise_variances
    ).T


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
