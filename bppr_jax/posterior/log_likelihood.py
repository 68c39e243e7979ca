"""Each training row's log likelihood under each draw, as leave-one-out methods need it.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. A *limit* is a value at which y is censored.
"""

import numpy as np

from bppr_jax.posterior.draws import Posterior


def log_likelihood(posterior: Posterior) -> np.ndarray:
    """Return the log density of y or, for several outputs, of its components: (chain, draw, row).

    A GP ties the rows together, so it is then a row's density given all the others (Bürkner, Gabry
    and Vehtari, 2021). A row on a limit has its probability in place of a density.
    """
    from scipy.special import log_ndtr

    response, transform, noise = posterior.response, posterior.transform, posterior.noise
    if not response.component_sd.any():
        raise ValueError("y is constant, so it has no density. Pass log_likelihood=False.")
    all_scores = response.scores(posterior.Y)
    relative_scale = noise.row_scales * noise.kind.scales(noise.parameters, posterior.design)
    total = np.zeros((posterior.total_draws, len(all_scores)))
    for component, scores in enumerate(all_scores.T):
        y = transform.working(scores)
        scale = posterior.function.sigma[:, component, None] * relative_scale
        f, f_sd = posterior.function.held_out(component, posterior.codes)
        if f_sd is None:
            log_density = noise.kind.log_density(noise.parameters, y, f, scale)
        else:
            log_density = noise.kind.log_marginal_density(noise.parameters, y, f, scale, f_sd)
        log_jacobian = transform.log_jacobian(scores) - np.log(response.component_sd[component])
        log_density = log_density + log_jacobian
        if (sides := transform.sides(scores)).any():
            sd = scale if f_sd is None else np.hypot(scale, f_sd)
            log_density = np.where(sides, log_ndtr(sides * (f - y) / sd), log_density)
        total += log_density
    return posterior.by_chain(total)
