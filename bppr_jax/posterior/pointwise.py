"""Each training row's log likelihood under each draw, as leave-one-out methods need it."""

import numpy as np

from bppr_jax.posterior import predict
from bppr_jax.posterior.draws import Posterior


def log_likelihood(posterior: Posterior) -> np.ndarray:
    """(chain, draw, row): the log density of y or, for several outputs, of its components.

    A background ties the rows together, so it is then a row's density given all the others
    (Bürkner, Gabry and Vehtari, 2021).
    """
    response, transform = posterior.response, posterior.transform
    if not response.component_sd.any():
        raise ValueError("y is constant, so it has no density. Pass log_likelihood=False.")
    scores = response.scores(posterior.Y)
    values = np.zeros((posterior.total_draws, len(scores)))
    noise, design = posterior.noise, posterior.design
    for component, score in enumerate(scores.T):
        sigma = posterior.components[component].sigma[:, None]
        scale = sigma * noise.row_scales * noise.kind.scales(noise.parameters, design)
        if background := posterior.backgrounds[component]:
            errors, blur = background.held_out()
            values += noise.kind.log_blurred_density(noise.parameters, errors, scale, sigma * blur)
        else:
            f = predict.working_draws(posterior, component, design)
            values += noise.kind.log_density(noise.parameters, transform.working(score), f, scale)
        values += transform.log_jacobian(score) - np.log(response.component_sd[component])
    return posterior.by_chain(values)
