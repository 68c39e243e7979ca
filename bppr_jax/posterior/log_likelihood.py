"""Each training row's log likelihood under each draw, and the log density of all the rows.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. A *limit* is a value at which y is censored.
"""

import numpy as np

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.leave_one_out import joint_log_density

# An array of more numbers than this (half a gigabyte) is built only on request.
MAX_GROUP_SIZE = 2**26


def log_likelihood(posterior: Posterior) -> np.ndarray:
    """Return the log density of y or, for several outputs, of its components: (chain, draw, row).

    A GP ties the rows together, so it is then a row's density given all the others (Bürkner, Gabry
    and Vehtari, 2021). A row on a limit has its probability in place of a density.
    """
    if not posterior.response.component_sd.any():
        raise ValueError("y is constant, so it has no density. Pass log_likelihood=False.")
    total = np.zeros((posterior.total_draws, len(posterior.Y)))
    for component in range(len(posterior.function.ridges)):
        total += _by_row(posterior, component)
    return posterior.by_chain(total)


def log_density(posterior: Posterior) -> np.ndarray | None:
    """Return the log density of all the rows together, by (chain, draw, component).

    Any GP is integrated out, given the draw's kernel, its ridges and what it keeps of the noise.
    The result is None if y is constant, or if the rows and draws are too many.
    """
    response, function = posterior.response, posterior.function
    if not response.component_sd.any() or posterior.total_draws * len(posterior.Y) > MAX_GROUP_SIZE:
        return None
    if ("log_density",) not in posterior.derived:
        by_component = []
        for component, scores in enumerate(response.scores(posterior.Y).T):
            gp, index = function.gp(component)
            if gp:
                log_jacobian = posterior.transform.log_jacobian(scores).sum()
                log_jacobian -= len(scores) * np.log(response.component_sd[component])
                by_component.append(joint_log_density(gp)[index] + log_jacobian)
            else:
                by_component.append(_by_row(posterior, component).sum(axis=1))
        posterior.derived[("log_density",)] = posterior.by_chain(np.stack(by_component, axis=1))
    return posterior.derived[("log_density",)].copy()


def _by_row(posterior: Posterior, component: int) -> np.ndarray:
    """Return one component's part of `log_likelihood`, (draws, row)."""
    from scipy.special import log_ndtr

    response, transform, noise = posterior.response, posterior.transform, posterior.noise
    scores = response.scores(posterior.Y)[:, component]
    y = transform.working(scores)
    relative_scale = noise.row_scales * noise.kind.scales(noise.parameters, posterior.design)
    scale = posterior.function.sigma[:, component, None] * relative_scale
    f, f_sd = posterior.function.held_out(component, posterior.codes)
    if f_sd is None:
        densities = noise.kind.log_density(noise.parameters, y, f, scale)
    else:
        densities = noise.kind.log_marginal_density(noise.parameters, y, f, scale, f_sd)
    densities = (
        densities + transform.log_jacobian(scores) - np.log(response.component_sd[component])
    )
    if (sides := transform.sides(scores)).any():
        sd = scale if f_sd is None else np.hypot(scale, f_sd)
        densities = np.where(sides, log_ndtr(sides * (f - y) / sd), densities)
    return densities
