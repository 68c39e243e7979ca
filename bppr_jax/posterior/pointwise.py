"""Each training row's log likelihood under each draw, as leave-one-out methods need it."""

import numpy as np

from bppr_jax.posterior.draws import Posterior


def log_likelihood(posterior: Posterior) -> np.ndarray:
    """(chain, draw, row): the log density of y or, for several outputs, of its components.

    A background ties the rows together, so it is then a row's density given all the others
    (Bürkner, Gabry and Vehtari, 2021). A row on a limit has its probability.
    """
    from scipy.special import log_ndtr

    response, transform = posterior.response, posterior.transform
    if not response.component_sd.any():
        raise ValueError("y is constant, so it has no density. Pass log_likelihood=False.")
    scores = response.scores(posterior.Y)
    values = np.zeros((posterior.total_draws, len(scores)))
    noise, design = posterior.noise, posterior.design
    for component, score in enumerate(scores.T):
        sigma, y = posterior.function.sigma[:, component, None], transform.working(score)
        scale = sigma * noise.row_scales * noise.kind.scales(noise.parameters, design)
        f, blur = posterior.function.held_out(component, posterior.codes)
        if blur is None:
            own = noise.kind.log_density(noise.parameters, y, f, scale)
        else:
            own = noise.kind.log_blurred_density(noise.parameters, y, f, scale, blur)
        own = own + transform.log_jacobian(score) - np.log(response.component_sd[component])
        if (sides := transform.sides(score)).any():
            sd = np.hypot(scale, 0 if blur is None else blur)
            own = np.where(sides, log_ndtr(sides * (f - y) / sd), own)
        values += own
    return posterior.by_chain(values)
