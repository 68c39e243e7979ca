"""Central intervals of f and of new observations, in the user's units.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. A *condensed*
posterior predicts from a few weighted draws, with the GP integrated out of each. It is then a
mixture of normals on the *working scale*, where the noise is additive. A *transform* (of one
output) or a *link* (of several) relates that scale to y's.
"""

from numbers import Real
from typing import Any

import numpy as np

from bppr_jax.posterior import condensing
from bppr_jax.posterior.draw_quantiles import interval_of_draws
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.expansions import Evaluate
from bppr_jax.posterior.function.quantiles import central_interval
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.posterior.row_blocks import fill_in_blocks


def check_prob(prob: Any) -> float:
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def interval(
    posterior: Posterior,
    codes: np.ndarray,
    prob: float,
    noise: RowNoise | None,
    output: int | None = None,
) -> np.ndarray:
    """Return the central interval of f or, with `noise`, of a new observation: (2, m, output)."""
    if condensing.is_condensed(posterior):
        return _of_mixture(posterior, codes, prob, noise, output)
    return interval_of_draws(posterior.only_output(output), codes, prob, noise)


def _of_mixture(
    posterior: Posterior, codes: np.ndarray, prob: float, noise: RowNoise | None, output: int | None
) -> np.ndarray:
    """Find the quantiles on the working scale, where they are those of a mixture of normals.

    Every transform is increasing, so it takes them to the quantiles in y's units.
    """
    emulator = condensing.emulator_for_noise(posterior, output, noise, prob)
    weights, link = emulator.pairing.weights, emulator.link

    def compute(rows: slice, design: np.ndarray, evaluate: Evaluate) -> np.ndarray:
        row_scales = noise.by_row[rows] if noise else None
        means, variances = emulator.joint_draws(design, np, evaluate, row_scales)
        bounds = central_interval(weights, means, variances, prob)
        if link is not None and noise:
            return link.inverse(emulator.center + emulator.unit * bounds)
        if link is not None:
            noise_variance = emulator.average(emulator.noise_variances(design, np, 1.0), np)
            return link.expected(*emulator.on_link_scale(bounds, noise_variance, np))
        if noise:
            bounds = emulator.transform.observed(bounds)
        elif not emulator.is_linear:
            sigma = np.sqrt(weights @ emulator.mixtures[0].sigma ** 2)
            bounds = emulator.transform.expected(bounds, sigma)
        bounds = emulator.center + emulator.unit * bounds
        return np.clip(bounds, *emulator.limits) if emulator.limits else bounds

    return fill_in_blocks(np.empty((2, len(codes), len(emulator.center))), emulator, codes, compute)
